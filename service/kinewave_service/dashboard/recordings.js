// Start, stop, list and download recordings.

import { act, offerDelete, onSubmit } from "./actions.js";
import { download, request } from "./api.js";
import { $, setText, syncList } from "./dom.js";
import { duration, elapsed, moment, size } from "./format.js";
import { showReaches } from "./reaches.js";

const DRIVERS = { true: "A decoder moved the cursor", false: "No decoder moved the cursor" };

export function render({ recordings, status }) {
  syncList($("recordings"), "recording-template", recordings, (row, recording) => {
    const { id, name, started, seconds, bytes, active, error } = recording;
    row.title = id;
    setText(row.querySelector("b"), name || id);
    setText(row.querySelector(".origin"), `${moment(started)} · ${active ? "running" : duration(seconds)} · ${size(bytes)}`);
    setText(row.querySelector(".driver"), DRIVERS[recording.decoder_driven] ?? "");
    showReaches(row.querySelector(".reaches"), recording.performance);
    setText(row.querySelector(".error"), error ?? "");
    offerDelete(row.querySelector(".delete"), `recording ${name || id}`, `/recordings/${id}`, active);
    row.querySelector(".download").onclick = () =>
      act("download the recording", () => download(`/recordings/${id}/file`, `${id}.kwr`));
  });
  const running = recordings.find(({ id }) => id === status.recording);
  setText($("elapsed"), running ? `● Recording for ${elapsed(running.started)}` : "");
  $("record").disabled = Boolean(status?.recording);
  $("record-stop").disabled = !status?.recording;
}

onSubmit($("record-form"), () =>
  act("start recording", async () => {
    await request("POST", "/recordings", { name: $("label").value });
    $("label").value = $("source").value = "";
  }),
);
$("record-stop").onclick = () => act("stop recording", () => request("POST", "/recordings/stop"));
