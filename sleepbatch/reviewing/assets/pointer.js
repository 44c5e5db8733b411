// The mouse on the paper. A click chooses an event, a drag at its end moves that, and any other drag is a ruler.
const GRIP_PX = 6;
const LEAST_DRAG_PX = 4;

class PaperPointer {
  constructor(page) {
    Object.assign(this, { page, drag: null, ruler: null });
  }

  pointOf(event) {
    const { paper } = this.page;
    const box = $("canvas").getBoundingClientRect();
    const x = Math.min(Math.max(event.clientX - box.left, LEFT), paper.width - 2);
    return { x, y: event.clientY - box.top, time: paper.timeAt(x) };
  }

  // "start" or "end", if the point is at that end of the chosen event.
  gripAt({ x }) {
    const mark = this.page.review.selected;
    const distance = (side) => Math.abs(this.page.paper.x(mark[side]) - x);
    const nearer = mark?.status && (distance("start") < distance("end") ? "start" : "end");
    return nearer && distance(nearer) <= GRIP_PX ? nearer : undefined;
  }

  // In the lanes it is the one with that label. On the traces, the most important one at that time.
  markAt({ x, y, time }) {
    const { paper, places } = this.page;
    const lane = Math.floor((y - CLOCK_BOTTOM) / LANES.height);
    const channel = paper.signals.traces[paper.rowAt(y)]?.name;
    const isHit = y < TOP ? (place) => place.lane === lane && place.from <= x && x <= place.to
      : ({ mark }) => mark.start <= time && time <= mark.end && (mark.status || [channel, ""].includes(mark.channel));
    return places.find(isHit)?.mark;
  }

  down(event) {
    if (event.button) return;
    const from = this.pointOf(event);
    $("canvas").setPointerCapture(event.pointerId);
    this.drag = { from, grip: this.gripAt(from), mark: this.page.review.selected };
  }

  move(event) {
    const [point, { drag }] = [this.pointOf(event), this];
    if (!drag) {
      const mark = this.markAt(point);
      $("canvas").title = mark ? labelsOf(mark)[0] : "";
      $("canvas").style.cursor = this.gripAt(point) ? "ew-resize" : "crosshair";
    } else if (drag.to || Math.hypot(point.x - drag.from.x, point.y - drag.from.y) >= LEAST_DRAG_PX) {
      drag.to = point;
      const fixed = drag.grip && { time: drag.mark[drag.grip === "start" ? "end" : "start"], y: point.y };
      this.ruler = { from: fixed || drag.from, to: point, isFlat: Boolean(fixed) };
      this.page.drawPaper();
    }
  }

  up() {
    const { drag, page } = this;
    this.drag = null;
    if (!drag) return;
    if (!drag.to || drag.grip) this.ruler = null;
    if (!drag.to) page.click(this.markAt(drag.from), drag.from.time);
    else if (drag.grip && page.mayEdit(page.events)) page.review.moveEnd(drag.mark, drag.grip, drag.to.time);
    page.draw();
  }

  // The start and the end of what has been measured.
  get span() {
    return this.ruler && [this.ruler.from.time, this.ruler.to.time].sort((a, b) => a - b);
  }

  // The height is read on the scale of the row in which the drag began.
  draw(paper) {
    $("#ruler").hidden = !this.ruler;
    if (!this.ruler) return;
    const { from, to, isFlat } = this.ruler;
    const [left, right, seconds, row] = [paper.x(from.time), paper.x(to.time), Math.abs(to.time - from.time), paper.rowAt(from.y)];
    paper.line([[left, from.y], [right, from.y], [right, to.y], [left, to.y], [left, from.y]], "#c00");
    const words = [`${seconds.toFixed(paper.seconds > 90 ? 1 : 2)} s`];
    const trace = paper.signals.traces[row];
    if (seconds > 0 && seconds < 2) words.push(`${(1 / seconds).toFixed(1)} Hz`);
    if (trace && !isFlat) words.push(`${Number((Math.abs(to.y - from.y) * paper.scales[row]).toPrecision(3))} ${trace.unit || "units"} in ${trace.name}`);
    $("#ruler").textContent = words.join(" · ");
    const x = Math.min(left, right, paper.width - $("#ruler").offsetWidth);
    Object.assign($("#ruler").style, { left: `${x}px`, top: `${$("#paper").scrollTop + TOP - $("#ruler").offsetHeight}px` });
  }
}
