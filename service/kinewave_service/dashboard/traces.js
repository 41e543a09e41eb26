// One lane for each axis: the estimate over the rig's own movement, unless that only repeats the estimate.

import { bound, COLOURS, line, prepare } from "./canvas.js";
import { $, setText } from "./dom.js";
import { number, percent } from "./format.js";
import { WINDOW_S } from "./stream.js";

const MARGIN = 36;

export function drawTraces({ estimates, kinematics, now, isPosition, isDriven }) {
  const { pen, width, height } = prepare($("traces"));
  const quantity = isPosition ? "position" : "velocity";
  const actual = kinematics.filter((one) => !isDriven && one[quantity]).map((one) => ({ time: one.time, value: one[quantity] }));
  const newest = estimates.at(-1);
  const lanes = (newest ?? actual.at(-1))?.value.length ?? 2;
  const limit = bound([...estimates, ...actual].map(({ value }) => value));
  const name = (axis) => `${isPosition ? "" : "v"}${"xyz"[axis] ?? axis + 1}`;
  const half = height / lanes / 2 - 7;

  for (let axis = 0; axis < lanes; axis++) {
    const middle = ((axis + 0.5) * height) / lanes;
    const colour = COLOURS.axes[axis % COLOURS.axes.length];
    const points = (samples) =>
      samples.map(({ time, value }) => [
        width - ((now - time) / WINDOW_S) * (width - MARGIN),
        middle - (value[axis] / limit) * half,
      ]).filter(([x]) => x >= MARGIN);
    for (const [label, y] of [[limit, middle - half], [name(axis), middle], [-limit, middle + half]]) {
      line(pen, [[MARGIN, y], [width, y]], COLOURS.grid);
      Object.assign(pen, { fillStyle: y === middle ? colour : COLOURS.text, textAlign: "right" });
      pen.fillText(label, MARGIN - 6, y);
    }
    line(pen, points(actual), COLOURS.text, 1, [3, 3]);
    line(pen, points(estimates), colour, 1.5);
  }
  const values = newest?.value.map((part, axis) => `${name(axis)} ${number(part, 2)}`).join(", ");
  setText($("traces-title"), isPosition ? "Position" : "Velocity");
  setText($("traces-key"), `${actual.length ? "Solid: sent. Dashed: the rig's own." : "As sent."} Last ${WINDOW_S} s.`);
  const remark = newest?.state === "ok" ? newest.assist && `${percent(newest.assist)} assistance` : newest?.state;
  setText($("estimate"), newest ? `${values}${remark ? ` (${remark})` : ""}` : "No estimates yet");
}
