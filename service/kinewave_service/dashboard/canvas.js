// What the plots have in common.

export const COLOURS = { axes: ["#1b63ad", "#c2620a", "#17714a"], grid: "#e1e6ec", text: "#586879" };

/** Clear a canvas, and return its pen and its size in CSS pixels. */
export function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [across, down] = [width, height].map((length) => Math.round(length * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { font: "11px system-ui, sans-serif", lineJoin: "round", textBaseline: "middle" });
  return { pen, width, height };
}

export function line(pen, points, colour, width = 1, dash = []) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.setLineDash(dash);
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.stroke();
}

/** Return a round number that bounds every part of every vector. */
export function bound(vectors) {
  let most = 0;
  for (const vector of vectors) for (const part of vector ?? []) most = Math.max(most, Math.abs(part));
  if (!most) return 1;
  const decade = 10 ** Math.floor(Math.log10(most));
  return Number(([1, 1.5, 2, 3, 4, 6, 8, 10].find((step) => step * decade >= most) * decade || most).toPrecision(2));
}
