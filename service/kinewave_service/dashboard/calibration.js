// Train on a recording, and follow the newest job.

import { act } from "./actions.js";
import { openPage, request } from "./api.js";
import { $, setText, syncList } from "./dom.js";
import { elapsed, moment, number, shortId } from "./format.js";

const METHODS = { standard: {}, quick: { intention: true, refit: true }, full: { intention: true } };

function headline(job) {
  if (job.state === "running") return `Training, ${elapsed(job.started)}`;
  if (job.state === "done") return `Model ${shortId(job.model)} is trained${job.activated ? " and activated" : ""}`;
  return job.state === "failed" ? "Training failed; nothing changed" : "Training was cancelled";
}

function detail({ state, progress, r2, basic_r2 }) {
  if (state === "running") return progress.at(-1) ?? "Starting the trainer";
  if (state !== "done" || r2 === null) return "";
  return `Held-out R² ${number(r2, 2)}${basic_r2 === null ? "" : `, against ${number(basic_r2, 2)} for basic counts`}`;
}

function renderJob(job) {
  setText($("job-state"), headline(job));
  setText($("job-progress"), detail(job));
  setText($("job-warnings"), job.warnings.map((warning) => `Warning: ${warning}`).join("\n"));
  setText($("job-error"), job.error ?? "");
  $("cancel").hidden = $("job-busy").hidden = job.state !== "running";
  $("report").hidden = job.state !== "done";
  $("cancel").onclick = () => act("cancel the job", () => request("POST", `/jobs/${job.id}/cancel`));
  $("report").onclick = () => act("open the report", () => openPage(`/jobs/${job.id}/report`));
}

export function render({ jobs: [job], recordings, status }) {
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
  if (job) renderJob(job);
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
