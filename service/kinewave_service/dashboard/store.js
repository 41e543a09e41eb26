// What is known of the service, kept fresh by polling.

import { request } from "./api.js";

const POLL_MS = 500;
const TIMEOUT_MS = 4000;
const RIG_GONE_MS = 1500;
const POLLS_PER_LISTING = 6;

/** `link` is connecting, up, down or locked. `rig` is never, live or gone. */
export const store = {
  link: "connecting",
  rig: "never",
  status: null,
  settings: null,
  shadow: null,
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
function judgeRig({ reason, counters: { messages } }) {
  const before = store.status?.counters.messages;
  if (messages !== before) movedAt = performance.now();
  if (!messages) return "never";
  return reason?.startsWith("the rig has") || performance.now() - movedAt > RIG_GONE_MS ? "gone" : "live";
}

let asked = 0;
let shown = 0;

/** Read the service's state, and with `lists` what it has on disk. An answer that was overtaken is dropped. */
export async function refresh(lists = true) {
  const turn = ++asked;
  let news;
  try {
    news = { link: "up", status: await get("status") };
    Object.assign(news, await getAll("settings", "channels", "jobs", ...(news.status.shadow_model ? ["shadow"] : [])));
    if (lists || store.link !== "up" || landmarks(news) !== landmarks(store)) {
      Object.assign(news, await getAll("models", "recordings"));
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
