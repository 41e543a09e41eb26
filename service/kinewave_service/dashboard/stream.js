// The last seconds of estimates and kinematics, from the WebSocket. Times are seconds on the rig's clock.

import { token } from "./api.js";

export const WINDOW_S = 10;
const MOST_SAMPLES = 10_000;
const KINEMATICS_LIFE_S = 2;
const RECENTRE_S = 5;

export const live = { estimates: [], kinematics: [], now: 0, isPosition: false, isDriven: false, changed: true };

export const hasKinematics = () => live.kinematics.at(-1)?.time > live.now - KINEMATICS_LIFE_S;
export const hasTarget = () => hasKinematics() && Boolean(live.kinematics.at(-1).target);

function append(samples, sample) {
  // The clock of a new stream may begin anywhere.
  if (sample.time < samples.at(-1)?.time - 1 || Math.abs(sample.time - live.now) > WINDOW_S) {
    live.estimates.length = live.kinematics.length = 0;
    live.now = sample.time;
  }
  live.now = Math.max(live.now, sample.time);
  samples.push(sample);
  while (samples.length > MOST_SAMPLES || samples[0].time < live.now - WINDOW_S) samples.shift();
  live.changed = true;
}

/** Integrate with a leak, or the smallest bias would carry the cursor away. */
function integrated(velocity, time) {
  const last = live.estimates.at(-1);
  const step = last ? Math.min(Math.max(time - last.time, 0), 1) : 0;
  return velocity.map((part, axis) => (last?.position[axis] ?? 0) * Math.exp(-step / RECENTRE_S) + part * step);
}

function receive(message) {
  const time = message.time_ns / 1e9;
  if (message.type === "kinematics") return append(live.kinematics, { ...message, time });
  const { value, state, assist } = message;
  const isPosition = message.target === "position";
  if (isPosition !== live.isPosition) live.estimates.length = 0;
  live.isPosition = isPosition;
  // An estimate outside any bin marks a stop or a stall, and belongs at the newest time.
  const at = message.bin === null ? live.now : time;
  append(live.estimates, { time: at, value, state, assist, position: isPosition ? value : integrated(value, at) });
}

let socket = null;

/** Keep the socket open whenever the service can be reached. */
export function render({ link, status, calibration }) {
  if (link !== "up") return socket?.close();
  live.isDriven = Boolean(status.performance.decoder_driven) || calibration.state === "running";
  if (socket && socket.readyState <= WebSocket.OPEN) return;
  const query = new URLSearchParams({ kinematics: true, ...(token() && { token: token() }) });
  socket = new WebSocket(`${location.origin.replace("http", "ws")}/v1/estimates?${query}`);
  socket.onmessage = ({ data }) => receive(JSON.parse(data));
}
