// Train on a recording, and follow the newest job.

import { act } from "./actions.js";
import { request } from "./api.js";
import { $, setText, syncList } from "./dom.js";
import { elapsed, modelName, moment } from "./format.js";
import { heldOut } from "./scores.js";

const METHODS = { standard: {}, quick: { intention: true, refit: true }, full: { intention: true } };

function headline(job, models) {
  if (job.state === "running") return `Training, ${elapsed(job.started)}`;
  if (job.state === "done") return `Trained${job.activated ? " and activated" : ", not activated"}: ${modelName(models, job.model)}`;
  return job.state === "failed" ? "Training failed; nothing changed" : "Training was cancelled";
}

function detail({ state, progress, model: id, basic_r2 }, models) {
  if (state === "running") return progress.at(-1) ?? "Starting the trainer";
  const model = models.find((one) => one.id === id);
  return model ? heldOut(model, basic_r2) : "";
}

/** The trainer speaks of its command line. */
const withLabels = (text) => text.replace("on --intention instead", "on the intention (ReFIT) instead").replaceAll("--intention", "ReFIT");

function renderJob(job, models) {
  setText($("job-state"), headline(job, models));
  setText($("job-progress"), detail(job, models));
  setText($("job-warnings"), job.warnings.map((warning) => `Warning: ${withLabels(warning)}`).join("\n"));
  setText($("job-error"), withLabels(job.error ?? ""));
  $("cancel").hidden = $("job-busy").hidden = job.state !== "running";
  $("cancel").onclick = () => act("cancel the job", () => request("POST", `/jobs/${job.id}/cancel`));
}

export function render({ jobs: [job], recordings, models, status }) {
  const sources = [
    { id: "", text: status?.recording ? "The running recording, which then stops" : "The latest recording" },
    ...recordings.map(({ id, name, started }) => ({ id, text: `${name || id} (${moment(started)})` })),
  ];
  syncList($("source"), "option-template", sources, (option, { id, text }) => {
    option.value = id;
    setText(option, text);
  });
  $("method").querySelector("[value=quick]").disabled = !status?.model;
  $("train").disabled = !recordings.length || job?.state === "running";
  $("job").hidden = !job;
  if (job) renderJob(job, models);
}

// A quick refit keeps the active model's decoder.
$("method").onchange = () => ($("decoder").disabled = $("method").value === "quick");
$("train").onclick = () =>
  act("train", () =>
    request("POST", "/jobs", {
      recording: $("source").value || null,
      decoder: $("decoder").disabled ? null : $("decoder").value,
      activate: $("activate").checked,
      ...METHODS[$("method").value],
    }),
  );
