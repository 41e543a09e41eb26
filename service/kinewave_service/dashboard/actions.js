// Carry out what the user asks for, and say why if it fails.

import { request } from "./api.js";
import { $, setText } from "./dom.js";
import { ask } from "./question.js";
import { refresh } from "./store.js";

export async function act(what, action) {
  $("failure").hidden = true;
  try {
    await action();
  } catch (error) {
    setText($("failure-text"), `Could not ${what}: ${error.message.replace(", or set force", "")}`);
    $("failure").hidden = false;
  }
  await refresh();
}

export function onSubmit(form, handler) {
  form.onsubmit = (event) => {
    event.preventDefault();
    handler();
  };
}

$("dismiss").onclick = () => ($("failure").hidden = true);

export function offerDelete(button, what, path, inUse) {
  button.disabled = inUse;
  button.onclick = async () => {
    if (await ask(`Delete ${what} for good?`, "Delete it")) act(`delete ${what}`, () => request("DELETE", path));
  };
}
