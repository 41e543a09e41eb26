// Requests to the service, with the token if it needs one.

const TOKEN_KEY = "kinewave-token";
const BLOB_LIFE_MS = 600_000;

export const token = () => sessionStorage.getItem(TOKEN_KEY);
export const setToken = (value) => sessionStorage.setItem(TOKEN_KEY, value);

/** A failed request. Its status is 0 if there was no answer. */
export class ApiError extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

async function send(method, path, body, signal) {
  const headers = token() ? { Authorization: `Bearer ${token()}` } : {};
  if (body !== undefined && !(body instanceof Blob)) {
    headers["Content-Type"] = "application/json";
    body = JSON.stringify(body);
  }
  const response = await fetch(`/v1${path}`, { method, headers, body, signal, cache: "no-store" }).catch(() => {
    throw new ApiError(0, "the service did not answer");
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new ApiError(response.status, problem.detail ?? `the service answered ${response.status}`);
}

export const request = async (method, path, body, signal) => (await send(method, path, body, signal)).json();

async function blobUrl(path) {
  const url = URL.createObjectURL(await (await send("GET", path)).blob());
  setTimeout(() => URL.revokeObjectURL(url), BLOB_LIFE_MS);
  return url;
}

/** Save a file. A link cannot carry the token, so with one the file goes through a blob. */
export async function download(path, name) {
  const href = token() ? await blobUrl(path) : `/v1${path}`;
  Object.assign(document.createElement("a"), { href, download: name }).click();
}

/** Show a page in a new tab, which is opened at once, while the click still permits it. */
export async function openPage(path) {
  const tab = window.open();
  if (!tab) throw new Error("the browser blocked the new tab");
  try {
    tab.location = await blobUrl(path);
  } catch (error) {
    tab.close();
    throw error;
  }
}
