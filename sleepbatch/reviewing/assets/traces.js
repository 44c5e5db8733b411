// Draws a span of signal. `signals` comes from `OpenNight.signals` in session.py.
const LEFT = 150;
// Above the traces stand the epochs, the clock, and the lanes that hold the names of events.
const CLOCK_BOTTOM = 32;
const LANES = { count: 3, height: 15 };
const TOP = CLOCK_BOTTOM + LANES.count * LANES.height + 1;
const GRID_COLOURS = ["#48515b", "#c3cad2", "#e6eaee"];
const ROW_HEIGHT = { least: 34, most: 150, withBand: 52 };

function decodeSamples(text) {
  const bytes = atob(text);
  const buffer = new Uint8Array(bytes.length);
  for (let at = 0; at < bytes.length; at++) buffer[at] = bytes.charCodeAt(at);
  return new Float32Array(buffer.buffer);
}

class Paper {
  constructor(canvas, signals, start, seconds) {
    const box = canvas.parentElement;
    // Some room is shared between the top and the bottom, for the largest slow waves.
    const rows = signals.traces.length;
    const row = Math.min(Math.max((box.clientHeight - TOP) / (rows + (rows < 3 ? 1 : 0.5)), ROW_HEIGHT.least), ROW_HEIGHT.most);
    const [width, height] = [box.clientWidth, Math.floor(Math.max(box.clientHeight - 1, TOP + row * rows))];
    this.firstRow = (TOP + height - row * rows) / 2;
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    Object.assign(this, { signals, start, seconds, row, width, height, scales: [], pen: canvas.getContext("2d") });
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = "12px system-ui, sans-serif";
  }

  x(time) {
    return LEFT + ((time - this.start) / this.seconds) * (this.width - LEFT - 2);
  }

  timeAt(x) {
    return this.start + ((x - LEFT) / (this.width - LEFT - 2)) * this.seconds;
  }

  // The row nearest to a height.
  rowAt(y) {
    return Math.min(Math.max(Math.floor((y - this.firstRow) / this.row), 0), this.signals.traces.length - 1);
  }

  line(points, colour, dash = []) {
    this.pen.beginPath();
    for (const [x, y] of points) this.pen.lineTo(x, y);
    this.pen.setLineDash(dash);
    this.pen.strokeStyle = colour;
    this.pen.stroke();
  }

  text(text, x, y, colour = "#1b1f24", align = "left", room = undefined) {
    Object.assign(this.pen, { fillStyle: colour, textAlign: align });
    this.pen.fillText(text, x, y, room);
  }

  // Shade from `start` to `end`, and return the left and the right edge.
  shade(start, end, top, height, colour) {
    const [left, right] = [Math.max(this.x(start), LEFT), Math.min(this.x(end), this.width)];
    this.pen.fillStyle = colour;
    this.pen.fillRect(left, top, Math.max(right - left, 2), height);
    return [left, right];
  }

  // A line for each second, and the clock above every few. Both count from the start of epoch 0.
  grid(night) {
    const [step, strongStep] = this.seconds <= 10 ? [0.5, 1] : this.seconds <= 90 ? [1, 5] : [10, EPOCH_S];
    const labelStep = [1, 5, 10, 30, 60, 150].find((size) => size % step === 0 && this.x(this.start + size) - LEFT > 80) ?? 300;
    for (let second = Math.ceil((this.start - night.offset) / step - 1e-6) * step; night.offset + second <= this.start + this.seconds; second += step) {
      const x = Math.round(this.x(night.offset + second)) + 0.5;
      const weight = [second % EPOCH_S === 0 && step < 10, second % strongStep === 0, true].indexOf(true);
      this.line([[x, TOP], [x, this.height]], GRID_COLOURS[weight]);
      if (second % EPOCH_S === 0) this.line([[x, 0], [x, CLOCK_BOTTOM]], GRID_COLOURS[weight]);
      if (second % labelStep === 0 && x < this.width - 55) this.text(timeText(night, night.offset + second), x + 3, CLOCK_BOTTOM - 4, "#48515b");
    }
  }

  // `epochs` has the start, the text and the states of each epoch in sight.
  epochs(epochs) {
    for (const { start, text, isCurrent, isArtifact } of epochs) {
      const [left, right] = this.shade(start, start + EPOCH_S, 0, 16, isCurrent ? "#cfe6f5" : "#f1f5f9");
      const words = isArtifact ? `${text}, marked as artefact` : text;
      const fits = this.pen.measureText(words).width < right - left;
      if (right - left > 24) this.text(fits ? words : text, (left + right) / 2, 12, isArtifact ? "#a3200f" : "#1b1f24", "center", right - left - 2);
      if (isArtifact) this.shade(start, start + EPOCH_S, TOP, this.height, "#D55E0026");
    }
  }

  // Where several samples fall on one pixel, its lowest and its highest value are enough.
  curve(trace, y) {
    const { pen } = this;
    const [first, step] = [this.x(trace.start), this.x(trace.start + trace.step) - this.x(trace.start)];
    const perPixel = Math.max(Math.floor(1 / (step * devicePixelRatio)), 1);
    let isDown = false;
    pen.beginPath();
    for (let at = 0; at < trace.samples.length; at += perPixel) {
      let [lowest, highest] = [at, at];
      for (let next = at + 1; next < Math.min(at + perPixel, trace.samples.length); next++) {
        if (trace.samples[next] < trace.samples[lowest]) lowest = next;
        if (trace.samples[next] > trace.samples[highest]) highest = next;
      }
      for (const index of lowest === highest ? [lowest] : [Math.min(lowest, highest), Math.max(lowest, highest)]) {
        const isKnown = !Number.isNaN(trace.samples[index]);
        if (isKnown) pen[isDown ? "lineTo" : "moveTo"](first + index * step, y(trace.samples[index]));
        isDown = isKnown;
      }
    }
    pen.save();
    pen.clip(new Path2D(`M${LEFT} ${TOP}H${this.width}V${this.height}H${LEFT}z`));
    pen.setLineDash([]);
    Object.assign(pen, { strokeStyle: trace.colour, lineWidth: 1 / devicePixelRatio });
    pen.stroke();
    pen.restore();
  }

  // A level grows from its bottom, and the SpO2 from its top. All others grow from their middle.
  trace(trace, index, gain) {
    const middle = this.firstRow + (index + 0.5) * this.row;
    const anchor = trace.ticks.at(trace.kind === "spo2" ? -1 : 0) ?? trace.middle;
    const span = trace.span / gain;
    const y = (value) => middle - ((anchor - trace.middle) / trace.span + (value - anchor) / span) * this.row;
    this.scales[index] = Math.abs(span) / this.row;
    for (const side of trace.slowWave ? [-0.5, 0.5] : []) {
      const level = y(trace.middle + side * trace.slowWave);
      this.line([[LEFT, level], [this.width, level]], "#D55E00", [2, 4]);
    }
    this.ticks(trace.ticks.filter((tick) => Math.abs(y(tick) - middle) < this.row / 2), y);
    this.curve(trace, y);
    if (trace.samples.every(Number.isNaN)) this.text("no signal", LEFT + 8, middle + 4, "#48515b");

    let scale = trace.ticks.length ? trace.unit : gain === 1 || trace.hasFixedScale ? trace.scale : `gain ${gain}`;
    if (trace.hasFixedScale && trace.unit === "µV") {
      const size = [500, 200, 100, 75, 50, 20, 10, 5, 2].find((microvolts) => microvolts <= Math.abs(span) / 2) ?? 1;
      const [top, bottom] = [-0.5, 0.5].map((side) => y(trace.middle + side * size));
      this.line([[LEFT - 4, top], [LEFT - 8, top], [LEFT - 8, bottom], [LEFT - 4, bottom]], "#1b1f24");
      scale = `${size} µV, − up`;
    }
    const right = LEFT - (trace.ticks.length ? 36 : 14);
    this.text(trace.name, right, middle - 2, trace.colour, "right", right - 2);
    this.text(scale, right, middle + 12, "#48515b", "right", right - 2);
    if (this.row > ROW_HEIGHT.withBand) this.text(bandInWords(trace.band), right, middle + 26, "#48515b", "right");
  }

  // In a low row, only the ticks that have room get their number.
  ticks(values, y) {
    let labelledAt = -Infinity;
    for (const value of values.toReversed()) {
      this.line([[LEFT - 3, y(value)], [this.width, y(value)]], "#8b949e", [1, 3]);
      if (y(value) - labelledAt < 11) continue;
      labelledAt = y(value);
      this.text(value, LEFT - 5, labelledAt + 4, "#48515b", "right", 28);
    }
  }
}

function bandInWords(band) {
  const [low, high] = band ?? [];
  if (low && high) return `${low}–${high} Hz`;
  return low ? `over ${low} Hz` : high ? `under ${high} Hz` : "";
}
