// Draws a span of signal. `signals` comes from `OpenNight.signals` in session.py.
const LEFT = 150;
const TOP = 34;
const ROW_HEIGHT = { least: 34, most: 150 };

function decodeSamples(text) {
  const bytes = atob(text);
  const buffer = new Uint8Array(bytes.length);
  for (let at = 0; at < bytes.length; at++) buffer[at] = bytes.charCodeAt(at);
  return new Float32Array(buffer.buffer);
}

class Paper {
  constructor(canvas, signals, start, seconds) {
    const box = canvas.parentElement;
    // The room of one more row is shared between the top and the bottom, for the largest slow waves.
    const rows = signals.traces.length;
    const row = Math.min(Math.max((box.clientHeight - TOP) / (rows + 1), ROW_HEIGHT.least), ROW_HEIGHT.most);
    const [width, height] = [box.clientWidth, Math.floor(Math.max(box.clientHeight - 1, TOP + row * rows))];
    this.firstRow = (TOP + height - row * rows) / 2;
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    Object.assign(this, { signals, start, seconds, row, width, height, pen: canvas.getContext("2d") });
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = "12px system-ui, sans-serif";
  }

  x(time) {
    return LEFT + ((time - this.start) / this.seconds) * (this.width - LEFT - 2);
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

  // A line for each second, and the clock above every few.
  grid(night) {
    const step = this.seconds <= 150 ? 1 : 10;
    const labelStep = [5, 10, 15, 30, 60, 150].find((size) => this.x(this.start + size) - LEFT > 80) ?? 300;
    for (let second = 0; second <= this.seconds; second += step) {
      const x = Math.round(this.x(this.start + second)) + 0.5;
      const colour = second % EPOCH_S === 0 ? "#48515b" : second % 5 === 0 ? "#c3cad2" : "#e6eaee";
      this.line([[x, second % EPOCH_S ? TOP : 0], [x, this.height]], colour);
      if (second % labelStep === 0 && second < this.seconds) this.text(timeText(night, this.start + second), x + 3, TOP - 4, "#48515b");
    }
  }

  // `epochs` has the start, the text and the states of each epoch in sight.
  epochs(epochs) {
    for (const { start, text, isCurrent, isArtifact } of epochs) {
      const [left, right] = this.shade(start, start + EPOCH_S, 0, 16, isCurrent ? "#cfe6f5" : "#f1f5f9");
      this.text(text, (left + right) / 2, 12, "#1b1f24", "center", right - left - 2);
      if (!isArtifact) continue;
      this.shade(start, start + EPOCH_S, TOP, this.height, "#D55E0026");
      this.text("marked as artefact", right - 4, TOP + 12, "#a3200f", "right", right - left - 6);
    }
  }

  overlays(colours) {
    const names = this.signals.traces.map((trace) => trace.name);
    const shown = this.signals.overlays.filter(({ channel }) => !channel || names.includes(channel));
    const lanes = [...new Set(shown.map(({ text }) => text))].sort();
    const labelledUntil = {};
    for (const { start_s: start, end_s: end, text, kind, channel } of shown) {
      const top = channel ? this.firstRow + names.indexOf(channel) * this.row : TOP;
      const height = channel ? this.row : this.height - TOP;
      const [left] = this.shade(start, end, top, height, `${colours[kind]}30`);
      const lane = lanes.indexOf(text) % Math.max(Math.floor(this.row / 40), 1);
      const key = `${channel} ${lane}`;
      if (left < (labelledUntil[key] ?? 0)) continue;
      labelledUntil[key] = left + this.pen.measureText(text).width + 6;
      // The name of a detection stands at the foot of its row, and that of a scored event at the top.
      this.text(text, left + 2, channel ? top + height - 3 - 13 * lane : top + 12 + 13 * lane, "#48515b");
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

  trace(trace, index, gain, isFiltered) {
    const middle = this.firstRow + (index + 0.5) * this.row;
    const span = trace.span / (trace.hasFixedScale ? gain : 1);
    const y = (value) => middle - ((value - trace.middle) / span) * this.row;
    for (const side of trace.slowWave ? [-0.5, 0.5] : []) {
      const level = y(trace.middle + side * trace.slowWave);
      this.line([[LEFT, level], [this.width, level]], "#D55E00", [2, 4]);
    }
    this.curve(trace, y);
    if (trace.samples.every(Number.isNaN)) this.text("no signal", LEFT + 8, middle + 4, "#48515b");

    let scale = trace.scale;
    if (trace.hasFixedScale && trace.unit === "µV") {
      const size = [500, 200, 100, 75, 50, 20, 10, 5].find((microvolts) => microvolts <= Math.abs(span) / 2) ?? 2;
      const [top, bottom] = [-0.5, 0.5].map((side) => y(trace.middle + side * size));
      this.line([[LEFT - 4, top], [LEFT - 8, top], [LEFT - 8, bottom], [LEFT - 4, bottom]], "#1b1f24");
      scale = `${size} µV, − up`;
    }
    const band = isFiltered && trace.band ? (trace.band[1] ? `${trace.band.join("–")} Hz` : `over ${trace.band[0]} Hz`) : "";
    this.text(trace.name, LEFT - 14, middle - 2, trace.colour, "right", LEFT - 16);
    this.text(scale, LEFT - 14, middle + 12, "#48515b", "right", LEFT - 16);
    if (this.row > 52) this.text(band, LEFT - 14, middle + 26, "#48515b", "right");
  }
}
