// One line that says what to do next.

import { $, showText } from "./dom.js";
import { hasKinematics } from "./stream.js";

function hintOf({ status, rig, jobs, models, recordings }) {
  if (jobs[0]?.state === "running") return "Training runs at low priority. Leave the rig running.";
  if (status.recording && rig === "live") {
    if (!hasKinematics()) return "No kinematics are arriving. The rig must send them for this recording to train a model.";
    return status.model
      ? "Next: after a minute or more of reaches, press Train. Choose a ReFIT method if the decoder moved the cursor."
      : "Next: let the subject reach for a minute or more, then press Train.";
  }
  if (!status.model && models.length) return "Next: press Activate on a model, or record a new block and train on it.";
  if (!status.model && recordings.length && rig !== "never") {
    return "Next: press Train to calibrate on the recording, or record another block.";
  }
  if (rig !== "live") return `Next: connect a rig. For a simulated subject, run: kinewave rig --ingest ${status.engine.ingest}`;
  if (!status.model) return "Next: press Start recording, and let the subject reach for targets.";
  return "A model is active. If control is poor, record a block under brain control, choose a ReFIT method and press Train.";
}

export const render = (store) => showText($("hint"), store.link === "up" && hintOf(store));
