// Calibrate in closed loop, and follow its progress.

import { act } from "./actions.js";
import { request } from "./api.js";
import { $, setText } from "./dom.js";
import { modelName, number, percent } from "./format.js";
import { live } from "./stream.js";

function headline({ calibration: { state, elapsed_s, seconds, model }, status, rig, models }) {
  if (state === "idle") return "";
  if (state === "done") return `Done. It made the model “${modelName(models, model)}”.`;
  if (state === "failed") return status.model ? "Not calibrated; no new model was made" : "Not calibrated; there is still no model";
  const isPaused = rig !== "live" || status.state === "stopped" || status.state === "stalled";
  return `${isPaused ? "Paused" : "Calibrating"}, ${number(elapsed_s)} of ${number(seconds)} s`;
}

function detail({ state, assist, explained }) {
  const learned = explained === null ? "" : `The signal predicts ${percent(explained)} of the intention that the targets imply.`;
  // The status is a lesson behind the estimates.
  const newest = live.estimates.at(-1);
  const share = newest?.state === "ok" && newest.assist ? newest.assist : assist;
  if (state === "running") return `Assistance is ${percent(share)} of the movement. ${learned}`;
  if (state === "done") return learned;
  return "The subject tries to reach each target. Kinewave helps to move the cursor, learns, and fades the help to zero.";
}

export function render(store) {
  const { calibration } = store;
  if (!calibration) return;
  const { state, reason, elapsed_s, seconds } = calibration;
  const isRunning = state === "running";
  $("calibrate").disabled = $("calibration-length").disabled = isRunning;
  $("calibration-cancel").hidden = $("calibration-progress").hidden = !isRunning;
  $("calibration-progress").value = isRunning ? elapsed_s / seconds : 0;
  setText($("calibration-state"), headline(store));
  setText($("calibration-reason"), reason ? `${state === "failed" ? "Reason" : "Warning"}: ${reason}` : "");
  setText($("calibration-detail"), detail(calibration));
}

$("calibrate").onclick = () =>
  act("calibrate", () => request("POST", "/calibration", { seconds: Number($("calibration-length").value) }));
$("calibration-cancel").onclick = () => act("cancel the calibration", () => request("POST", "/calibration/cancel"));
