// The disk's requests, and which of them is on show. The platter, map and timeline all follow it.
//
// A real request is over too soon to be seen, so even "live" is a replay that runs a moment behind,
// and hurries when it has more to show.

import { sectorOf } from "./disk.js";
import { clamp } from "./text.js";

const KEPT = 2000;
const BURST_GAP_US = 700_000;
const LIVE_PER_SECOND = 4;
const CATCH_UP_S = 0.35;
const STEP_S = 0.5;
/** With this many requests to show it is all a blur, so fewer frames spare the processor. */
const BLUR = 20;
const BLUR_FRAME_MS = 45;

export class Player extends EventTarget {
  requests = [];
  /** 3.25 means that three requests have been shown, and a quarter of the fourth. */
  position = 0;
  isLive = true;
  perSecond = LIVE_PER_SECOND;
  #until = 0;
  #skipped = 0;
  #lastFrame = null;

  get index() {
    return Math.ceil(this.position) - 1;
  }

  get current() {
    return this.requests[this.index];
  }

  /** How far the current request has got, above 0 and up to 1. */
  get progress() {
    return this.position - this.index;
  }

  get isMoving() {
    return this.position < this.#until;
  }

  /** While it is paused, what is on show is never pushed out: new requests give way. */
  add(requests, skipped, watchId) {
    this.#skipped += skipped;
    for (const request of requests) {
      if (!this.isLive && this.requests.length >= 2 * KEPT) {
        this.#skipped++;
        continue;
      }
      const last = this.requests.at(-1);
      const gapUs = last?.watchId === watchId ? request.time_us - last.time_us : null;
      const startsBurst = gapUs === null || gapUs > BURST_GAP_US;
      const extra = { first: sectorOf(request), watchId, gapUs, startsBurst };
      this.requests.push({ ...request, ...extra, skippedBefore: this.#skipped });
      this.#skipped = 0;
    }
    if (this.isLive && requests.length) this.goLive();
  }

  goLive() {
    const dropped = this.requests.splice(0, this.requests.length - KEPT).length;
    this.isLive = true;
    this.#play(Math.max(this.position - dropped, 0), this.requests.length);
  }

  togglePause() {
    if (this.isLive) this.show(this.requests.length - 1);
    else if (this.isMoving) this.show(this.index);
    else this.goLive();
  }

  show(index) {
    const end = Math.min(Math.max(index, 0) + 1, this.requests.length);
    this.isLive = false;
    this.#play(end, end);
  }

  step(by) {
    const from = this.isLive ? this.requests.length - 1 : this.index;
    const index = clamp(from + by, 0, this.requests.length - 1);
    if (index <= from) this.show(index);
    else this.#replay(index, index + 1, STEP_S);
  }

  /** A burst is the requests between two silences, which is usually one command. */
  replayBurst(secondsEach) {
    let start = this.isLive ? this.requests.length - 1 : this.index;
    if (start < 0) return;
    let end = start + 1;
    while (start > 0 && !this.requests[start].startsBurst) start--;
    while (end < this.requests.length && !this.requests[end].startsBurst) end++;
    this.#replay(start, end, secondsEach);
  }

  #replay(start, end, secondsEach) {
    this.isLive = false;
    this.perSecond = 1 / secondsEach;
    this.#play(start + 1e-6, end);
  }

  #play(from, until) {
    this.position = from;
    this.#until = until;
    if (this.#lastFrame !== null) return;
    this.#lastFrame = performance.now();
    requestAnimationFrame(() => this.#advance());
  }

  #advance() {
    const now = performance.now();
    const left = this.#until - this.position;
    if (this.isLive && left > BLUR && now - this.#lastFrame < BLUR_FRAME_MS) {
      return requestAnimationFrame(() => this.#advance());
    }
    if (this.isLive) this.perSecond = Math.max(LIVE_PER_SECOND, left / CATCH_UP_S);
    const begun = Math.ceil(this.position);
    const gained = (this.perSecond * (now - this.#lastFrame)) / 1000;
    this.position = Math.min(this.position + gained, this.#until);
    const detail = this.requests.slice(begun, Math.ceil(this.position));
    this.dispatchEvent(new CustomEvent("begin", { detail }));
    this.dispatchEvent(new Event("change"));
    this.#lastFrame = this.isMoving ? now : null;
    if (this.isMoving) requestAnimationFrame(() => this.#advance());
  }
}

/** The sector that the head is over once a request is done. */
export const endOf = (request) => request.first + Math.max(request.sectors - 1, 0);
