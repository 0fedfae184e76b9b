// Questions to the file-system server, by way of `platterfs web`.

export class Refusal extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/** Resolves to a view, or rejects with a Refusal. This script's own address holds the token. */
export async function ask(view, query = {}) {
  const address = new URL(`view/${view}?${new URLSearchParams(query)}`, import.meta.url);
  let answer;
  try {
    const response = await fetch(address);
    if (response.status === 403) {
      answer = { error: "EACCES", message: "platterfs web has restarted: open its new address" };
    } else if (!response.ok) {
      answer = { error: "EIO", message: `platterfs web refused: ${response.statusText}` };
    } else {
      answer = await response.json();
    }
  } catch {
    answer = { error: "ENOTCONN", message: "platterfs web is not running" };
  }
  if (answer.error) throw new Refusal(answer.error, answer.message);
  return answer.result;
}

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/**
 * Wraps `work` so that it can be called as often as one likes: one run goes at a time, with a rest
 * after each, and a last run follows the last call. A slow run earns a longer rest, so a busy server
 * is asked less. The status line tells of a lost server, so a refusal is dropped here.
 */
export function paced(work, restMs) {
  let running = false;
  let wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    try {
      while (wanted) {
        wanted = false;
        const began = performance.now();
        await work().catch((error) => {
          if (!(error instanceof Refusal)) throw error;
        });
        await sleep(Math.max(restMs, Math.min(3 * (performance.now() - began), 10 * restMs)));
      }
    } finally {
      running = false;
    }
  };
}
