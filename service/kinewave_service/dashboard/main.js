// Join the panels to the store, and draw the plots when they have news.

import * as calibration from "./calibration.js";
import * as counters from "./counters.js";
import { drawCursor } from "./cursor.js";
import * as electrodes from "./electrodes.js";
import * as header from "./header.js";
import * as hint from "./hint.js";
import * as models from "./models.js";
import * as performance from "./performance.js";
import * as recordings from "./recordings.js";
import * as settings from "./settings.js";
import { poll, subscribe } from "./store.js";
import * as stream from "./stream.js";
import { drawTraces } from "./traces.js";
import * as training from "./training.js";

const FRAME_MS = 50; // The browser may share its processor with the decoder.

for (const panel of [header, stream, hint, calibration, performance, electrodes, counters, settings, models, training, recordings]) {
  subscribe(panel.render);
}
poll();

const resizing = new ResizeObserver(() => (stream.live.changed = true));
for (const canvas of document.querySelectorAll("canvas")) resizing.observe(canvas);

setInterval(() => {
  if (document.hidden || !stream.live.changed) return;
  stream.live.changed = false;
  drawTraces(stream.live);
  drawCursor(stream.live);
}, FRAME_MS);
