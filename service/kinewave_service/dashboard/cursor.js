// The cursor from above: the rig's if it sends one, or else the decoder's.

import { bound, COLOURS, line, prepare } from "./canvas.js";
import { $, setText } from "./dom.js";
import { hasKinematics } from "./stream.js";

const TRAIL_S = 2;
const TARGET_PX = 11;

function disc(pen, [x, y], radius, colour) {
  pen.fillStyle = colour;
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fill();
}

export function drawCursor({ estimates, kinematics, now, isPosition }) {
  const { pen, width, height } = prepare($("cursor"));
  const fromRig = hasKinematics() && kinematics.at(-1).position;
  const samples = (fromRig ? kinematics : estimates).filter(({ position }) => position);
  const limit = bound(samples.flatMap(({ position, target }) => [position, target]));
  const scale = (Math.min(width, height) / 2 - TARGET_PX) / limit;
  const place = ([x, y = 0]) => [width / 2 + x * scale, height / 2 - y * scale];

  line(pen, [[0, height / 2], [width, height / 2]], COLOURS.grid);
  line(pen, [[width / 2, 0], [width / 2, height]], COLOURS.grid);
  const newest = samples.at(-1);
  if (!newest) return setText($("cursor-source"), "No data yet");
  if (newest.target) disc(pen, place(newest.target), TARGET_PX, "#a9dcc2");
  line(pen, samples.filter(({ time }) => time > now - TRAIL_S).map(({ position }) => place(position)), "#8db1d6", 2);
  disc(pen, place(newest.position), 6, COLOURS.axes[0]);
  const decoded = isPosition ? "Decoded position" : "Integrated estimate, drawn to the centre";
  const rigs = newest.target ? "The rig's cursor and target" : "The rig's cursor";
  setText($("cursor-source"), `${fromRig ? rigs : decoded}, ±${limit}`);
}
