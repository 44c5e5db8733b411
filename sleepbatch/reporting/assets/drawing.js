// The panels of one night, for the report and for `sleepbatch review`. The data come from nights/viewer.py.
const EPOCH_S = 30;
const DAY_S = 86400;

// The time of day, this many seconds into a night. Without a start time, it is the time since the start.
function timeText(night, seconds) {
  const time = Math.floor(night.clock === null ? Math.max(seconds, 0) : (night.clock + seconds + DAY_S) % DAY_S);
  return [time / 3600, (time / 60) % 60, time % 60].map((part) => String(Math.floor(part)).padStart(2, "0")).join(":");
}

function epochStart(night, epoch) {
  return night.offset + EPOCH_S * epoch;
}

// Read runs such as "a12c40": a letter for the class, then the number of epochs. "z" is no class.
function decode(text) {
  let start = 0;
  return [...text.matchAll(/([a-z])(\d+)/g)]
    .map(([, letter, length]) => ({ index: letter.charCodeAt(0) - 97, start, stop: (start += Number(length)) }))
    .filter((run) => run.index < 25);
}

// Draws panels from the top down. `from` and `to` are the epochs at the two ends of the axis.
// `line` is the height of a line of text.
class NightDrawing {
  constructor(svg, from, to, line = 16) {
    Object.assign(this, { svg, from, to, line, top: 0, left: 68, width: Math.max(svg.clientWidth, 300) - 86 });
    svg.replaceChildren();
  }

  x(epoch) {
    const share = (Math.min(Math.max(epoch, this.from), this.to) - this.from) / (this.to - this.from);
    return this.left + this.width * share;
  }

  add(tag, attributes, text = "", parent = this.svg) {
    const element = parent.appendChild(document.createElementNS(this.svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.textContent = text;
    return element;
  }

  visible(runs) {
    return runs.filter((run) => run.stop > this.from && run.start < this.to);
  }

  // A panel's title, followed by a key of [name, colour] pairs. Both wrap on a narrow page.
  heading(text, colour = "#1b1f24", key = []) {
    this.top += this.line + 2;
    const title = this.add("text", { x: this.left, y: this.top, fill: colour, "font-weight": 600 });
    let line = this.add("tspan", {}, "", title);
    for (const word of text.split(/(?<= )/)) {
      const before = line.textContent;
      line.textContent += word;
      if (!before || line.getComputedTextLength() <= this.width + 14) continue;
      line.textContent = before;
      line = this.add("tspan", { x: this.left, y: (this.top += Math.max(this.line, 12)) }, word, title);
    }
    let x = this.left + line.getComputedTextLength() + 12;
    for (const [name, fill] of key) {
      const label = this.add("text", {}, name);
      const width = label.getComputedTextLength() + 22;
      if (x + width > this.left + this.width + 10) [x, this.top] = [this.left, this.top + this.line];
      this.add("rect", { x, y: this.top - 9, width: 10, height: 10, fill });
      label.setAttribute("x", x + 13);
      label.setAttribute("y", this.top);
      x += width;
    }
    this.top += 5;
  }

  tick(text, y) {
    this.add("text", { x: this.left - 6, y: y + 4, "text-anchor": "end" }, text);
  }

  // The picture has one column of pixels for each epoch. Each tick is [label, share of the height].
  // Of a picture that holds several panels, one is shown.
  picture({ url, epochs, panels }, height, ticks, panel = 0) {
    const [x, y, viewBox] = [this.left, this.top, `${this.from} ${panel} ${this.to - this.from} 1`];
    const frame = this.add("svg", { x, y, width: this.width, height, viewBox, preserveAspectRatio: "none" });
    const image = this.add("image", { href: url, width: epochs, height: panels?.length ?? 1, preserveAspectRatio: "none" }, "", frame);
    image.addEventListener("error", () => {
      if (!frame.isConnected) return;
      frame.remove();
      this.add("text", { x, y: y + height / 2 }, "This picture needs the folder nights/ beside the page.");
    });
    for (const [label, share] of ticks) this.tick(label, y + height * (1 - share));
    this.top += height;
  }

  hypnogram(track, colour, window) {
    this.heading(track.kind === "state" ? track.name : `Stages, ${track.name}`, colour);
    const height = track.order.length * this.line;
    const y = (name) => this.top + (track.order.indexOf(name) + 0.5) * this.line;
    if (window) {
      const [x, end] = window.map((epoch) => this.x(epoch));
      this.add("rect", { x, y: this.top, width: end - x, height, fill: "#f1f5f9" });
    }
    for (const name of track.order) this.tick(name, y(name));
    const runs = typeof track.runs === "string" ? decode(track.runs) : track.runs;
    const steps = this.visible(runs).map((run, at, shown) => (
      `${shown[at - 1]?.stop === run.start ? "L" : "M"}${this.x(run.start)} ${y(track.classes[run.index])}H${this.x(run.stop)}`));
    this.add("path", { class: "stages", d: steps.join(""), fill: "none", stroke: colour, "stroke-width": 1.3 });
    this.top += height;
  }

  // A bar with a box for each run. `style` gives a run's colour and the text that pointing at it shows.
  strip(runs, style) {
    this.add("rect", { x: this.left, y: this.top, width: this.width, height: 10, fill: "#f1f5f9" });
    for (const run of this.visible(runs)) {
      const [fill, text] = style(run);
      const width = Math.max(this.x(run.stop) - this.x(run.start), 1);
      this.add("title", {}, text, this.add("rect", { class: "mark", x: this.x(run.start), y: this.top, width, height: 10, fill }));
    }
    this.top += 10;
  }

  // Ticks stand at round times of the clock.
  timeAxis(night, hasTitle = true) {
    const zero = (night.clock ?? 0) + night.offset;
    const [low, high] = [zero + EPOCH_S * this.from, zero + EPOCH_S * this.to];
    const hasDays = night.clock !== null && high - low > DAY_S;
    const steps = [60, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200, DAY_S, 7 * DAY_S];
    const step = steps.find((size) => (high - low) / size <= Math.min(this.width / (hasDays ? 90 : 50), 14)) ?? steps.at(-1);
    for (let time = Math.ceil(low / step) * step; time <= high; time += step) {
      const x = this.x((time - zero) / EPOCH_S);
      const label = (hasDays ? `day ${Math.floor(time / DAY_S) + 1} ` : "") + timeText(night, time - (night.clock ?? 0)).slice(0, -3);
      this.add("line", { x1: x, x2: x, y1: this.top + 2, y2: this.top + 7, stroke: "#48515b" });
      this.add("text", { class: "time", x, y: this.top + 20, "text-anchor": "middle" }, label);
    }
    const title = night.clock === null ? "Time since the start of the recording" : "Clock time";
    if (hasTitle) this.add("text", { x: this.left + this.width / 2, y: this.top + 37, "text-anchor": "middle" }, title);
    this.svg.setAttribute("viewBox", `0 0 ${this.width + 86} ${this.top + (hasTitle ? 42 : 24)}`);
  }
}

function epochsInWords({ start, stop }) {
  return stop - start > 1 ? `Epochs ${start} to ${stop - 1}` : `Epoch ${start}`;
}

// Each epoch to review, with the predicted stage and the model's second choice.
function epochsToReview(night, classes) {
  const predicted = decode(night.tracks.find((track) => track.kind === "predicted").runs);
  return decode(night.review).flatMap((run) => Array.from({ length: run.stop - run.start }, (_, at) => {
    const start = run.start + at;
    const first = classes[predicted.find((own) => own.stop > start).index];
    return { start, stop: start + 1, text: `Epoch ${start}: ${first}, or ${classes[run.index]}` };
  }));
}
