// The state, the banners, the token prompt, and Stop, Start and Reset.

import { act, onSubmit } from "./actions.js";
import { request, setToken, token } from "./api.js";
import { $, setText, showText } from "./dom.js";
import { duration, modelName } from "./format.js";
import { refresh } from "./store.js";

const FRESH_REFUSAL_S = 5;
const STATES = {
  starting: ["Starting", "calm"],
  restarting: ["Restarting", "bad"],
  no_model: ["No model", "calm"],
  waiting: ["Waiting", "calm"],
  ok: ["Decoding", "good"],
  stalled: ["Stalled", "bad"],
  stopped: ["Stopped", "warn"],
};

function stateOf({ link, status, rig, calibration }) {
  if (link !== "up") return link === "locked" ? ["Locked", "calm"] : ["Unreachable", "bad"];
  const { state } = status;
  if (rig === "refused" && ["no_model", "waiting", "ok", "stalled"].includes(state)) return ["Rig refused", "bad"];
  if (state === "ok" && rig === "gone") return ["No data", "bad"];
  return state === "ok" && calibration.state === "running" ? ["Calibrating", "good"] : STATES[state];
}

function bannerOf({ link, status, rig, reason }) {
  if (link === "locked") return [];
  if (link === "down") return [`The service is unreachable: ${reason}. The numbers below are old. Reconnecting…`, "bad"];
  const { state, engine, last_refusal: refusal } = status;
  if (state === "restarting") return [`The engine is restarting. ${engine.last_failure ?? ""}`, "bad"];
  if (state === "starting") return ["The engine is starting.", "calm"];
  if (state === "stalled" && rig === "live") return [`No movement is being sent, because ${status.reason}.`, "bad"];
  if (rig === "refused") return [`The rig's last message was refused, ${duration(refusal.seconds_ago)} ago: ${refusal.message}`, "bad"];
  if (rig === "never") return [`Waiting for a rig at ${engine.ingest}`, "calm"];
  if (rig === "gone") return ["The rig is gone or stalled: no new data is being decoded.", "bad"];
  if (state === "stopped") return ["Decoding is stopped. Press Start to resume.", "warn"];
  return refusal?.seconds_ago < FRESH_REFUSAL_S ? [`A message was refused: ${refusal.message}`, "warn"] : [];
}

export function render(store) {
  const { link, status } = store;
  const [state, stateTone] = stateOf(store);
  const [banner, bannerTone] = bannerOf(store);
  setText($("state"), state);
  $("state").dataset.tone = stateTone;
  document.title = `${state} · Kinewave`;
  showText($("banner"), banner);
  $("banner").dataset.tone = bannerTone ?? "";
  document.body.classList.toggle("stale", link !== "up");
  document.body.classList.toggle("rig-gone", link === "up" && store.rig === "gone");
  $("login").hidden = link !== "locked";
  $("token-refused").hidden = !token();
  if (link === "locked") $("token").focus();
  if (!status) return;
  setText($("rig"), status.rig === null ? "none" : status.rig || "unnamed");
  setText($("model"), modelName(store.models, status.model));
  showText($("recording-error"), status.recording_error && `Recording failed: ${status.recording_error}`);
  showText($("warnings"), status.warnings.map((warning) => `${warning}.`).join("\n"));
  $("recording-mark").hidden = !status.recording;
  $("start").disabled = status.state !== "stopped";
}

const command = (name) => act(`${name} decoding`, () => request("POST", `/decoding/${name}`));
for (const name of ["stop", "start", "reset"]) $(name).onclick = () => command(name);
window.addEventListener("keydown", (event) => event.key === "Escape" && !event.repeat && command("stop"), true);

onSubmit($("login"), () => {
  setToken($("token").value.trim());
  $("token").value = "";
  refresh();
});
