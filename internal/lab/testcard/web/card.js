// Plays the card behind one init segment, and holds each picture against what it should be. It keeps to what old TVs understand.
const video = document.querySelector("video");
const canvas = Object.assign(document.createElement("canvas"), { width: 64, height: 36 });
const pixels = canvas.getContext("2d", { willReadFrequently: true });
const segmentSec = 2;
const askedRung = 1;
// Colours are written as the channels that are lit.
const bars = ["rgb", "rg", "gb", "g", "rb", "r", "b", ""];
const bands = ["r", "g", "b"];

let finished = false;

/** @param {string} fault is empty for a pass */
function finish(fault) {
  if (finished) return;
  finished = true;
  Object.assign(document.querySelector("#verdict"), { textContent: fault ? `Fail: ${fault}.` : "Pass: every rendition was shown as it should be.", className: fault ? "fail" : "pass" });
  fetch("result", { method: "POST", body: fault });
}

/** @param {number} x @param {number} y @returns {string} */
function colourAt(x, y) {
  const levels = pixels.getImageData(x, y, 1, 1).data;
  return ["r", "g", "b"].map((name, i) => (levels[i] > 170 ? name : levels[i] > 85 ? "?" : "")).join("");
}

/** @param {string} path @returns {Promise<ArrayBuffer>} */
const load = (path) => fetch(`${askedRung}/${path}?page`).then((response) => response.arrayBuffer());

/** @param {number} segments */
async function feed(segments) {
  const Source = window.MediaSource || window.ManagedMediaSource;
  if (!Source) {
    video.src = "card.m3u8";
    return;
  }
  const source = new Source();
  video.disableRemotePlayback = true;
  video.src = URL.createObjectURL(source);
  await new Promise((opened) => source.addEventListener("sourceopen", opened, { once: true }));
  const buffer = source.addSourceBuffer('video/mp4; codecs="avc1.4d401f"');
  for (let number = -1; number < segments; number++) {
    buffer.appendBuffer(await load(number < 0 ? "init.mp4" : `${number}.m4s`));
    await new Promise((appended) => buffer.addEventListener("updateend", appended, { once: true }));
  }
  source.endOfStream();
}

/** @param {number[]} script is the rung of each segment */
function watch(script) {
  const seen = script.map(() => ({ right: 0, wrong: 0, places: new Set() }));
  let lastSec = 0;
  let movedAt = Date.now();
  setInterval(() => {
    const sec = video.currentTime;
    if (sec !== lastSec || video.paused) movedAt = Date.now();
    if (Date.now() - movedAt > 15000) finish(`the picture stood still at ${sec.toFixed(1)} s`);
    const number = Math.floor(sec / segmentSec);
    const moved = sec !== lastSec;
    lastSec = sec;
    if (!moved || number >= script.length || sec % segmentSec < 0.3 || sec % segmentSec > segmentSec - 0.2) return; // the picture may lag the clock
    pixels.drawImage(video, 0, 0, canvas.width, canvas.height);
    const right = bars.every((colour, i) => colourAt(8 * i + 4, 9) === colour) && [4, 32, 60].every((x) => colourAt(x, 32) === bands[script[number]]);
    seen[number][right ? "right" : "wrong"]++;
    seen[number].places.add(Array.from({ length: canvas.width }, (_, x) => colourAt(x, 22)).indexOf("rgb"));
  }, 80);
  video.addEventListener("ended", () => {
    const bad = seen.findIndex((s) => s.wrong * 4 > s.right || s.places.size < 2);
    finish(bad < 0 ? "" : `the picture was wrong or frozen after ${bad * segmentSec} s`);
  });
}

video.addEventListener("error", () => finish(`the decoder gave up (${video.error.message || video.error.code})`));
video.addEventListener("click", () => video.play());
video.addEventListener("canplay", () => video.play().catch(() => {}), { once: true });
fetch("script").then((response) => response.json()).then((script) => {
  watch(script);
  return feed(script.length);
}).catch((error) => finish(String(error)));
