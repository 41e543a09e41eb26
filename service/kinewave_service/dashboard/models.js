// The stored models, and the shadow's scores.

import { act, offerDelete } from "./actions.js";
import { download, request } from "./api.js";
import { $, setText, syncList } from "./dom.js";
import { moment, number, shortId } from "./format.js";

const scores = ({ model, bins, r2, active_r2, agreement }) =>
  `Shadow ${shortId(model)} over ${number(bins)} bins: R² ${number(r2, 2)}, ` +
  `active model ${number(active_r2, 2)}, agreement ${number(agreement, 2)}`;

export function render({ models, status, shadow }) {
  syncList($("models"), "model-template", models, (row, { id, decoder, target, equations, r2, added }) => {
    const [activate, shadowing, save] = row.querySelectorAll("button");
    const [isActive, isShadow] = [id === status.model, id === status.shadow_model];
    row.setAttribute("aria-current", isActive);
    row.title = `${id}, added ${moment(added)}`;
    setText(row.querySelector("b"), `${shortId(id)} · held-out R² ${number(r2, 2)}`);
    setText(row.querySelector(".note"), `${decoder}, ${target}, ${equations} equations`);
    setText(activate, isActive ? "Active" : "Activate");
    setText(shadowing, isShadow ? "End shadow" : "Run in shadow");
    activate.disabled = isActive;
    shadowing.disabled = !isShadow && (isActive || !status.model);
    activate.onclick = () => act("activate the model", () => request("PUT", "/model", { id }));
    shadowing.onclick = () => act("change the shadow", () => request("PUT", "/shadow", { id: isShadow ? null : id }));
    offerDelete(row.querySelector(".delete"), `model ${shortId(id)}`, `/models/${id}`, isActive || isShadow);
    save.onclick = () => act("download the model", () => download(`/models/${id}`, `${id}.kwm`));
  });
  $("rollback").disabled = !status?.previous_model;
  setText($("shadow"), status?.shadow_model && shadow?.model ? scores(shadow) : "");
}

$("rollback").onclick = () => act("roll back", () => request("POST", "/model/rollback"));
$("upload").onclick = () => $("model-file").click();
$("model-file").onchange = async ({ target }) => {
  const [file] = target.files;
  if (file) await act("upload the model", () => request("POST", "/models", file));
  target.value = "";
};
