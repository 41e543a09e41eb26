// One line that says what to do next.

import { $, showText } from "./dom.js";
import { hasKinematics, hasTarget } from "./stream.js";

const [LEAST_REACHES, POOR_SUCCESS] = [5, 0.8];

function withoutSignal({ status, rig, recordings, models }) {
  if (rig === "refused") return "Next: correct what the rig sends, as the banner says, and start it again.";
  if (!status.model && !models.length && recordings.length && rig === "gone") {
    return "Next: press Train to learn from the recording, or connect the rig again.";
  }
  if (rig === "gone") return `Next: check that the rig is running and sending to ${status.engine.ingest}`;
  return `Next: connect a rig. For a simulated subject, run: kinewave rig --no-hand --ingest ${status.engine.ingest}`;
}

function withoutModel({ models, recordings }) {
  if (models.length) return "Next: press Activate on a stored model, or press Calibrate for a new one.";
  if (recordings.length) return "Next: press Train to learn from the recording, or press Calibrate.";
  if (hasTarget()) return "Next: ask the subject to try to reach each target, and press Calibrate. No hand movement is needed.";
  return hasKinematics()
    ? "The rig sends no target, which Calibrate needs. Next: press Start recording, and let the subject move."
    : "The rig sends spikes but no movement. To make a model, it must send the cursor's position and target too.";
}

function whileDecoding({ status: { performance, previous_model } }) {
  if (performance.decoder_driven && performance.trials >= LEAST_REACHES && performance.success_rate < POOR_SUCCESS) {
    return `Many reaches are failing. Check the electrodes, then press Calibrate${previous_model ? " or Roll back" : ""}.`;
  }
  return "A model is decoding. If the cursor is too fast or too slow, change the gain. If it steers badly, press Calibrate.";
}

function hintOf(store) {
  const { status, rig, jobs, calibration } = store;
  const [isCalibrating, isTraining] = [calibration.state === "running", jobs[0]?.state === "running"];
  if (status.state === "starting" || status.state === "restarting") return "Wait for the engine. It needs nothing from you.";
  if (isTraining && !isCalibrating) return "Training runs at low priority. A rig can go on running meanwhile.";
  if (rig !== "live") return withoutSignal(store);
  if (status.state === "stopped") return `Next: press Start when the subject is ready${isCalibrating ? ", and the calibration goes on" : ""}.`;
  if (status.state === "stalled") return "Next: check the signal and the electrodes. Movement resumes by itself once the cause is gone.";
  if (isCalibrating) {
    return hasTarget()
      ? "Calibrating: the subject should keep trying to reach each target, even while the cursor is being helped."
      : "No target is arriving. The rig must send position and target, or the calibration will fail.";
  }
  if (status.recording) {
    return hasKinematics()
      ? "Recording. To learn from it, let the subject reach for a minute or more, then press Train."
      : "No movement is arriving. The rig must send it for this recording to train a model.";
  }
  return status.model ? whileDecoding(store) : withoutModel(store);
}

export const render = (store) => showText($("hint"), store.link === "up" && hintOf(store));
