// Carry out what the user asks for, and say why if it fails.

import { $, setText } from "./dom.js";
import { refresh } from "./store.js";

export async function act(what, action) {
  $("failure").hidden = true;
  try {
    await action();
  } catch (error) {
    setText($("failure-text"), `Could not ${what}: ${error.message}`);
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
