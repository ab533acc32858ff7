// Finds out whether this device plays virtual hits, and tells the edge. It plays a card whose segments come in other
// renditions than it asks for, and reads the pictures back. It keeps to what old browsers understand.
(() => {
  "use strict";

  /** @typedef {{ page: string, script: number[], segmentSec: number, codecs: string, version: string }} Card */
  /** @typedef {{ name: string, Source?: typeof MediaSource }} Path is a way to play; without a Source it is native */
  /** @typedef {{ band: string, place: number }} Sample is one picture; its band is empty if it was damaged */

  /** @type {Card} */
  const card = CARD;
  const tag = /** @type {HTMLScriptElement} */ (document.currentScript);
  const base = new URL(`${card.page}/`, tag.src).href;
  // The page of `nearhit try` shows the picture and the verdict, and remembers nothing.
  const stage = tag.dataset.stage ? document.querySelector(tag.dataset.stage) : null;
  const askedRung = card.script[0];
  const type = `video/mp4; codecs="${card.codecs}"`;
  // Colours are written as the channels that are lit.
  const bars = ["rgb", "rg", "gb", "g", "rb", "r", "b", ""];
  const bands = ["r", "g", "b"];
  const canvas = Object.assign(document.createElement("canvas"), { width: 64, height: 36 });
  const pixels = canvas.getContext("2d", { willReadFrequently: true });

  /** @param {number} ms @returns {Promise<void>} */
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

  /** @param {EventTarget} target @param {string} name @returns {Promise<unknown>} */
  const next = (target, name) => new Promise((resolve) => target.addEventListener(name, resolve, { once: true }));

  /** @returns {Path[]} */
  function paths() {
    const sources = ["MediaSource", "ManagedMediaSource"].map((name) => ({ name, Source: window[name] }));
    const found = sources.filter((path) => path.Source && path.Source.isTypeSupported(type));
    const playsHLS = document.createElement("video").canPlayType("application/vnd.apple.mpegurl");
    return playsHLS ? [...found, { name: "native HLS" }] : found;
  }

  /** @returns {Promise<ArrayBuffer[]>} the init segment, and then the others */
  function download() {
    const names = ["init.mp4", ...card.script.map((_, number) => `${number}.m4s`)];
    return Promise.all(names.map(async (name) => {
      const response = await fetch(`${base}${askedRung}/${name}`);
      if (!response.ok) throw new Error(`the edge answered ${response.status}`);
      return response.arrayBuffer();
    }));
  }

  /** @param {HTMLVideoElement} video @param {Path} path @param {ArrayBuffer[]} files @returns {Promise<void>} */
  async function feed(video, path, files) {
    if (!path.Source) {
      video.src = `${base}${askedRung}/${files.length > 2 ? "list" : "first"}.m3u8`;
      return;
    }
    const source = new path.Source();
    video.src = URL.createObjectURL(source);
    await next(source, "sourceopen");
    URL.revokeObjectURL(video.src);
    const buffer = source.addSourceBuffer(type);
    for (const file of files) {
      buffer.appendBuffer(file);
      await next(buffer, "updateend");
    }
    source.endOfStream();
  }

  /** @param {HTMLVideoElement} video @returns {Sample} */
  function read(video) {
    pixels.drawImage(video, 0, 0, canvas.width, canvas.height);
    const { data } = pixels.getImageData(0, 0, canvas.width, canvas.height);
    /** @param {number} x @param {number} y @returns {string} */
    const colourAt = (x, y) => bands.map((name, channel) => {
      const level = data[4 * (y * canvas.width + x) + channel];
      return level > 170 ? name : level > 85 ? "?" : "";
    }).join("");
    const band = colourAt(32, 32);
    const hasBars = bars.every((colour, i) => colourAt(8 * i + 4, 9) === colour);
    const hasBand = bands.includes(band) && colourAt(4, 32) === band && colourAt(60, 32) === band;
    const blockRow = Array.from({ length: canvas.width }, (_, x) => colourAt(x, 22));
    return { band: hasBars && hasBand ? band : "", place: blockRow.indexOf("rgb") };
  }

  /**
   * Goes by the order of the pictures, because on a busy device they lag behind the clock.
   * @param {Sample[]} samples @param {number[]} script @returns {string} a fault, or nothing
   */
  function judge(samples, script) {
    const shown = samples.slice(Math.max(0, samples.findIndex((sample) => sample.band)));
    if (shown.filter((sample) => !sample.band).length > 1) return "the picture was damaged";
    const clean = shown.filter((sample) => sample.band);
    for (const [number, rung] of script.entries()) {
      const places = new Set();
      while (clean.length > 0 && clean[0].band === bands[rung]) places.add(clean.shift().place);
      if (places.size < 2) return `the picture was wrong or frozen after ${number * card.segmentSec} s`;
    }
    return "";
  }

  /** @param {HTMLVideoElement} video @param {number[]} script @returns {Promise<string>} a fault, or nothing */
  async function watch(video, script) {
    const tickMs = 50;
    const patienceTicks = 160;
    const samples = [];
    let lastSec = 0;
    for (let still = 0; !video.ended; await sleep(tickMs)) {
      if (document.hidden) throw new Error("the page was hidden");
      if (video.error) return `the decoder gave up (${video.error.message || video.error.code})`;
      if (video.paused) throw new Error("the browser did not let the card play");
      still = video.currentTime === lastSec ? still + 1 : 0;
      lastSec = video.currentTime;
      if (still === 0) samples.push(read(video));
      if (still > patienceTicks) return `the picture stood still at ${lastSec.toFixed(1)} s`;
    }
    return judge(samples, script);
  }

  /**
   * Plays the card's first segments. It throws if something other than the decoder gets in the way.
   * @param {Path} path @param {number} segments @param {number} speed @returns {Promise<string>} a fault, or nothing
   */
  async function play(path, segments, speed) {
    const files = (await download()).slice(0, 1 + segments);
    const video = Object.assign(document.createElement("video"), {
      muted: true, playsInline: true, crossOrigin: "anonymous", disableRemotePlayback: true, defaultPlaybackRate: speed,
    });
    if (stage) {
      stage.textContent = "";
      stage.append(video);
    }
    try {
      feed(video, path, files).catch(() => {}); // the video's own error says more
      video.playbackRate = speed;
      video.play().catch(() => {}); // it then stays paused
      return await watch(video, card.script.slice(0, segments));
    } finally {
      video.removeAttribute("src"); // which frees the decoder
      video.load();
    }
  }

  /**
   * A failure is remembered, so it has to repeat alone and at the normal speed, on a device that plays the card's first
   * segment. That one is no virtual hit.
   * @param {Path} path @returns {Promise<string>} a fault, or nothing
   */
  async function playWithCare(path) {
    const fault = await play(path, card.script.length, 1);
    if (fault && await play(path, 1, 1)) throw new Error(`${path.name} does not even show a plain video`);
    return fault && `with ${path.name}, ${fault}`;
  }

  /**
   * All ways are first tried at once and fast, because the viewer gets no virtual hit meanwhile.
   * @returns {Promise<string>} the report
   */
  async function test() {
    if (paths().length === 0) throw new Error("this browser does not play H.264");
    /** @param {Path} path @returns {Promise<boolean>} */
    const passesFast = (path) => play(path, card.script.length, 4).then((fault) => !fault, () => false);
    const hasPassed = stage ? [] : await Promise.all(paths().map(passesFast));
    for (const path of paths().filter((_, i) => !hasPassed[i])) {
      const fault = await playWithCare(path);
      if (fault) return `failed ${fault}`;
    }
    return `passed with ${paths().map((path) => path.name).join(" and ")}`;
  }

  const memoryKey = "nearhit-try";
  const browser = `${card.version} ${navigator.userAgent}\n`;

  /** @returns {string} the last report, if it was of this card in this browser */
  function recall() {
    try {
      const stored = stage ? "" : localStorage.getItem(memoryKey) || "";
      return stored.startsWith(browser) ? stored.slice(browser.length) : "";
    } catch (error) {
      return ""; // storage is turned off
    }
  }

  let verdict = recall();

  /** @param {string} text @returns {void} */
  function report(text) {
    fetch(`${base}report`, { method: "POST", body: text, keepalive: true }).catch(() => {}); // it is sent again soon
  }

  /** @param {string} text @returns {void} */
  function show(text) {
    if (stage) stage.dispatchEvent(new CustomEvent("verdict", { detail: text }));
  }

  /** @returns {Promise<void>} */
  async function run() {
    const mostAttempts = 5;
    await sleep(stage ? 0 : 1000); // the page's own player starts first
    for (let attempts = 1; !verdict && attempts <= mostAttempts; attempts++) {
      while (document.hidden) await next(document, "visibilitychange");
      try {
        verdict = await test();
        report(verdict);
        show(verdict);
        if (!stage) localStorage.setItem(memoryKey, browser + verdict);
      } catch (error) {
        show(`no verdict yet, because ${error.message}`);
        await Promise.race([sleep(10000 * attempts), next(document, "click")]); // a click lifts a ban on autoplay
      }
    }
  }

  // A pass counts only while the page is open. An edge that has restarted learns of it again in this way too.
  const remind = () => report(verdict || "trying");
  if (!stage) {
    remind();
    setInterval(remind, 30000);
    addEventListener("pageshow", remind);
    addEventListener("pagehide", () => report("left"));
  }
  run();
})();
