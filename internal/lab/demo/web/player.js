// @ts-check
// A small DASH player on Media Source Extensions. Like most players, it asks for the highest rendition
// that its recent downloads would carry, and knows nothing of the cache in front of it.

/**
 * @typedef {{id: string, kbps: number, height: number, codecs: string}} Rendition
 * @typedef {{served: Rendition, kind: "hit" | "virtual" | "fetch"}} Segment
 * @typedef {{segments: Segment[], stalls: number, stalledSec: number, toSec: number}} Memory
 */

const startBufferSec = 4,
  maxBufferSec = 12,
  safety = 0.9,
  remembered = 5;

/** @param {number} ms @returns {Promise<void>} */
export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** @param {EventTarget} target @param {string} name @returns {Promise<unknown>} */
const next = (target, name) => new Promise((resolve) => target.addEventListener(name, resolve, { once: true }));

export class Player {
  /** @type {Segment[]} */
  segments = [];
  /** @type {Rendition[]} */
  ladder = [];
  stalls = 0;
  #segmentSec = 0;
  #bufferedToSec = 0;
  #startSec = 0;
  #stalledMs = 0;
  /** @type {number | undefined} */
  #stalledSinceMs;
  /** @type {number[]} */
  #recentKbps = [];
  #stopping = new AbortController();

  /** @param {HTMLVideoElement} video */
  constructor(video) {
    this.video = video;
    video.addEventListener("waiting", () => {
      if (!this.hasStarted || this.stalled || this.bufferSec > 0.5) return;
      this.stalls++;
      this.#stalledSinceMs = performance.now();
    });
    video.addEventListener("playing", () => this.#endStall());
  }

  /** @returns {boolean} */
  get hasStarted() {
    return this.video.currentTime > this.#startSec;
  }

  /** @returns {number} */
  get meanKbps() {
    return this.segments.reduce((sum, s) => sum + s.served.kbps, 0) / Math.max(1, this.segments.length);
  }

  /** @returns {Memory} what it has had so far, for after a reload */
  get memory() {
    const { segments, stalls, stalledSec } = this;
    return { segments, stalls, stalledSec, toSec: this.#bufferedToSec };
  }

  /** @param {Memory} memory @returns {void} */
  recall({ segments, stalls, stalledSec }) {
    Object.assign(this, { segments, stalls });
    this.#stalledMs = 1e3 * stalledSec;
  }

  /** @returns {boolean} */
  get stalled() {
    return this.#stalledSinceMs !== undefined;
  }

  /** @returns {number} */
  get stalledSec() {
    return (this.#stalledMs + performance.now() - (this.#stalledSinceMs ?? performance.now())) / 1e3;
  }

  /** @returns {number} */
  get bufferSec() {
    return Math.max(0, this.#bufferedToSec - Math.max(this.#startSec, this.video.currentTime));
  }

  /** @returns {Rendition | undefined} the one on the screen */
  get showing() {
    return this.ladder.find((r) => r.height === this.video.videoHeight);
  }

  /** @returns {void} */
  #endStall() {
    this.#stalledMs = 1e3 * this.stalledSec;
    this.#stalledSinceMs = undefined;
  }

  /** @returns {void} */
  stop() {
    this.#stopping.abort();
    this.#endStall();
    this.video.pause();
  }

  /**
   * @param {string} manifestURL
   * @param {number} fromSec
   * @returns {Promise<void>} ends with the title, or when it is stopped
   */
  async play(manifestURL, fromSec) {
    this.#startSec = fromSec;
    try {
      await this.#stream(manifestURL);
    } catch (error) {
      if (!this.#stopping.signal.aborted) throw error;
    }
  }

  /** @param {string} path @param {string} base @returns {Promise<{headers: Headers, bytes: ArrayBuffer}>} */
  async #get(path, base) {
    const response = await fetch(new URL(path, base), { signal: this.#stopping.signal });
    if (!response.ok) throw new Error(`${path}: ${response.status}`);
    return { headers: response.headers, bytes: await response.arrayBuffer() };
  }

  /** @param {string} manifestURL @returns {Promise<void>} */
  async #stream(manifestURL) {
    const mpd = new DOMParser().parseFromString(
      new TextDecoder().decode((await this.#get("", manifestURL)).bytes),
      "text/xml",
    );
    /** @param {string} tag @param {string} name @returns {string} */
    const read = (tag, name) => mpd.querySelector(tag)?.getAttribute(name) ?? "";
    this.ladder = [...mpd.querySelectorAll("Representation")].map((r) => ({
      id: r.id,
      kbps: Number(r.getAttribute("bandwidth")) / 1e3,
      height: Number(r.getAttribute("height")),
      codecs: r.getAttribute("codecs") ?? "",
    }));
    this.#segmentSec = Number(read("SegmentTemplate", "duration")) / Number(read("SegmentTemplate", "timescale"));
    const count = Math.round(
      parseFloat(read("MPD", "mediaPresentationDuration").slice("PT".length)) / this.#segmentSec,
    );

    const source = new MediaSource();
    this.video.src = URL.createObjectURL(source);
    await next(source, "sourceopen");
    const buffer = source.addSourceBuffer(`video/mp4; codecs="${this.ladder[0].codecs}"`);
    /** @param {ArrayBuffer} bytes @returns {Promise<unknown>} */
    const append = (bytes) => {
      buffer.appendBuffer(bytes);
      return next(buffer, "updateend");
    };
    const first = Math.floor(this.#startSec / this.#segmentSec);
    this.#startSec = first * this.#segmentSec;
    for (let number = first, current; number < count; number++) {
      while (this.bufferSec + this.#segmentSec > maxBufferSec && !this.#stopping.signal.aborted) await sleep(100);
      const asked = this.#choose();
      /** @param {string} name @returns {string} */
      const path = (name) =>
        read("SegmentTemplate", name).replace("$RepresentationID$", asked.id).replace("$Number$", String(number));
      if (asked !== current) await append((await this.#get(path("initialization"), manifestURL)).bytes);
      current = asked;
      const startedMs = performance.now();
      const { headers, bytes } = await this.#get(path("media"), manifestURL);
      this.#recentKbps = [
        ...this.#recentKbps,
        (8 * bytes.byteLength) / Math.max(1, performance.now() - startedMs),
      ].slice(-remembered);
      await append(bytes);
      if (number === first) this.video.currentTime = this.#startSec;
      this.#bufferedToSec = (number + 1) * this.#segmentSec;
      this.segments.push(this.#describe(asked, headers));
      if (this.video.paused && this.bufferSec >= startBufferSec && !this.#stopping.signal.aborted)
        this.video.play().catch(() => {}); // stop may interrupt it
    }
    source.endOfStream();
  }

  /** @returns {Rendition} */
  #choose() {
    const harmonicKbps = this.#recentKbps.length / this.#recentKbps.reduce((sum, kbps) => sum + 1 / kbps, 0);
    return this.ladder.findLast((r) => r.kbps <= safety * harmonicKbps) ?? this.ladder[0];
  }

  /**
   * This is only for the page's picture; it takes no part in choosing.
   * @param {Rendition} asked
   * @param {Headers} headers
   * @returns {Segment}
   */
  #describe(asked, headers) {
    const served = this.ladder.find((r) => headers.get("CMSD-Static") === `br=${r.kbps}`) ?? asked;
    return {
      served,
      kind: served !== asked ? "virtual" : headers.get("Cache-Status")?.includes("fwd=") ? "fetch" : "hit",
    };
  }
}
