// The stored models, and the shadow's scores.

import { act, offerDelete, onSubmit } from "./actions.js";
import { download, openPage, request } from "./api.js";
import { $, setText, syncList } from "./dom.js";
import { count, modelName, moment, shortId } from "./format.js";
import { ranked, showReaches } from "./reaches.js";
import { heldOut, shadowScores } from "./scores.js";
import { store } from "./store.js";

const DECODERS = { kalman: "Kalman", dkf: "discriminative Kalman", wiener: "Wiener", ole: "optimal linear" };
const METHODS = { calibration: "calibrated in closed loop", adaptation: "adapted during use", refit: "quick refit" };

function origin({ id, added, source, method }, recordings) {
  const block = recordings.find((one) => one.id === source);
  const from = source && (block ? `from ${block.name || source}` : "from a deleted recording");
  return [moment(added), from, METHODS[method] ?? (method && `method ${method}`), shortId(id)].filter(Boolean).join(" · ");
}

const shape = ({ decoder, target, outputs, equations }) =>
  `${outputs.length}D ${target} · ${DECODERS[decoder] ?? decoder} decoder · ${count(equations, "equation")}`;

function offerRename(row, { id, name }) {
  const form = row.querySelector("form");
  const input = form.querySelector("input");
  row.querySelector(".rename").onclick = () => {
    form.hidden = !form.hidden;
    input.value = name;
    input.focus();
    input.select();
  };
  onSubmit(form, () =>
    act("rename the model", async () => {
      await request("PATCH", `/models/${id}`, { name: input.value.trim() });
      form.hidden = true;
    }),
  );
}

function renderModel(row, model, { status, recordings }) {
  const { id, name } = model;
  const part = (kind) => row.querySelector(`.${kind}`);
  const [isActive, isShadow] = [id === status.model, id === status.shadow_model];
  row.setAttribute("aria-current", isActive);
  setText(row.querySelector("b"), name || shortId(id));
  setText(part("origin"), origin(model, recordings));
  setText(part("shape"), shape(model));
  setText(part("held-out"), heldOut(model));
  setText(part("warning"), model.doubts.map((doubt) => `Doubt: ${doubt}`).join("\n"));
  showReaches(part("reaches"), model.performance);
  setText(part("activate"), isActive ? "Active" : "Activate");
  setText(part("shadow"), isShadow ? "End shadow" : "Run in shadow");
  part("activate").disabled = isActive;
  part("shadow").disabled = !isShadow && (isActive || !status.model);
  part("report").disabled = !model.has_report;
  part("activate").onclick = () => act("activate the model", () => request("PUT", "/model", { id }));
  part("shadow").onclick = () => act("change the shadow", () => request("PUT", "/shadow", { id: isShadow ? null : id }));
  part("report").onclick = () => act("open the report", () => openPage(`/models/${id}/report`));
  part("download").onclick = () => act("download the model", () => download(`/models/${id}`, `${id}.kwm`));
  offerRename(row, model);
  offerDelete(part("delete"), `model ${name || shortId(id)}`, `/models/${id}`, isActive || isShadow);
}

export function render({ models, status, shadow }) {
  syncList($("models"), "model-template", ranked(models, $("rank").value), (row, model) => renderModel(row, model, store));
  $("rollback").disabled = !status?.previous_model;
  $("rollback").title = status?.previous_model ? `Go back to ${modelName(models, status.previous_model)}` : "";
  const hasShadow = status?.shadow_model && shadow?.model;
  setText($("shadow"), hasShadow ? `In shadow: ${modelName(models, shadow.model)}. ${shadowScores(shadow)}` : "");
}

$("rank").onchange = () => render(store);
$("rollback").onclick = () => act("roll back", () => request("POST", "/model/rollback"));
$("upload").onclick = () => $("model-file").click();
$("model-file").onchange = async ({ target }) => {
  const [file] = target.files;
  const query = file && new URLSearchParams({ name: file.name.replace(/\.kwm$/i, "").slice(0, 200) });
  if (file) await act("upload the model", () => request("POST", `/models?${query}`, file));
  target.value = "";
};
