// How well the cursor is being steered now, and by what.

import { $, setText } from "./dom.js";
import { showReaches } from "./reaches.js";

function steering({ status: { performance }, calibration }) {
  if (calibration.state === "running") return "Reaches with assistance are not scored.";
  if (!performance.trials) return "No reach yet. Scores need the rig to send position and target.";
  return performance.decoder_driven
    ? "The decoder moved the cursor."
    : "The decoder did not move the cursor, so these are not its scores.";
}

export function render(store) {
  if (!store.status) return;
  showReaches($("performance"), store.status.performance);
  setText($("steering"), steering(store));
}
