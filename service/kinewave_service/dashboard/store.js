// What is known of the service, kept fresh by polling.

import { request } from "./api.js";

const POLL_MS = 500;
const TIMEOUT_MS = 4000;
const RIG_GONE_MS = 1500;
const POLLS_PER_LISTING = 6;

/** `link` is connecting, up, down or locked. `rig` is never, live, refused or gone. */
export const store = {
  link: "connecting",
  rig: "never",
  status: null,
  settings: null,
  calibration: null,
  shadow: null,
  waveforms: {},
  channels: [],
  jobs: [],
  models: [],
  recordings: [],
};

const listeners = [];
export const subscribe = (listener) => listeners.push(listener);

const get = (name) => request("GET", `/${name}`, undefined, AbortSignal.timeout(TIMEOUT_MS));
const landmarks = ({ status, jobs }) => [status?.model, status?.recording, jobs[0]?.id, jobs[0]?.state].join();

async function getAll(...names) {
  return Object.fromEntries(await Promise.all(names.map(async (name) => [name, await get(name)])));
}

let movedAt = -Infinity;

/** Judge by the count of messages, since the state says nothing of the rig while stopped or with no model. */
function judgeRig({ reason, last_refusal: refusal, counters: { messages } }) {
  if (messages !== store.status?.counters.messages) movedAt = performance.now();
  const quietMs = performance.now() - movedAt;
  if (messages && !reason?.startsWith("the rig has") && quietMs <= RIG_GONE_MS) return "live";
  if (refusal && (!messages || 1000 * refusal.seconds_ago < quietMs + RIG_GONE_MS)) return "refused";
  return messages ? "gone" : "never";
}

let asked = 0;
let shown = 0;

/** Read the service's state, and with `lists` its models, recordings and waveforms. An answer that was overtaken is dropped. */
export async function refresh(lists = true) {
  const turn = ++asked;
  let news;
  try {
    news = { link: "up", status: await get("status") };
    const shadow = news.status.shadow_model ? ["shadow"] : [];
    Object.assign(news, await getAll("settings", "calibration", "channels", "jobs", ...shadow));
    if (lists || store.link !== "up" || landmarks(news) !== landmarks(store)) {
      Object.assign(news, await getAll("models", "recordings", "waveforms"));
    }
  } catch (error) {
    news = { link: error.status === 401 ? "locked" : "down", reason: error.message };
  }
  if (turn < shown) return;
  shown = turn;
  Object.assign(store, news, news.status && { rig: judgeRig(news.status) });
  for (const listener of listeners) listener(store);
}

export async function poll(count = 0) {
  try {
    if (store.link !== "locked") await refresh(count % POLLS_PER_LISTING === 0);
  } finally {
    setTimeout(poll, POLL_MS, count + 1);
  }
}
