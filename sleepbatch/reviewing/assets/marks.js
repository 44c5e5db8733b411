// Draws events on the paper. Their names stand in lanes above the traces, so that they hide no signal.
// A mark is { start, end, text, detail, family, channel }. One that can be edited also has an id and a status.
const STATUS_SIGNS = { accepted: "✓ ", rejected: "✕ ", unchecked: "" };

function familyInWords(family) {
  return family.replaceAll("_", " ");
}

function markOfOverlay({ start_s: start, end_s: end, text, detail, family, channel, kind }) {
  return { id: `${kind} ${family} ${channel} ${start}`, start, end, text, detail, family, channel, source: kind };
}

function markOfEvent({ id, onset, duration, type, channel, status, origin, kind }) {
  return { id, start: onset, end: onset + duration, text: familyInWords(type), detail: `${Number(duration.toFixed(1))} s`, family: type, channel, status, origin, kind };
}

// From the longest to the shortest.
function labelsOf({ text, detail, status, source, family }) {
  const sign = STATUS_SIGNS[status] ?? "";
  const name = source === "scored" ? `${text} (scored)` : text;
  const initials = status ? text.split(" ").map((word) => (word === "or" ? "/" : word.charAt(0).toUpperCase())).join("") : "";
  if (status) return [`${sign}${text} ${detail}`, sign + text, sign + initials];
  return detail ? [`${family === "desaturation" ? "SpO2" : text} ${detail}`, detail] : [name, text];
}

// An event that can be edited is shaded over all rows, because it is judged from several.
function shadeMark(paper, mark, colour, isSelected) {
  const row = mark.status ? -1 : paper.signals.traces.findIndex((trace) => trace.name === mark.channel);
  const rows = mark.family === "spindle" && paper.signals.traces[row + 1]?.name === mark.channel + SIGMA ? 2 : 1;
  const [top, height] = row < 0 ? [TOP, paper.height - TOP] : [paper.firstRow + row * paper.row, rows * paper.row];
  const isRejected = mark.status === "rejected";
  const [left, right] = paper.shade(mark.start, mark.end, top, height, colour + (isRejected ? "00" : isSelected ? "38" : "22"));
  if (!isSelected && !isRejected) return;
  paper.pen.lineWidth = isSelected ? 2 : 1;
  paper.line([[left, top], [right, top], [right, top + height - 1], [left, top + height - 1], [left, top]], colour, isRejected ? [4, 4] : []);
  paper.pen.lineWidth = 1;
}

// `marks` has the most important first. Each takes the first lane with room, and a label that ends before its next neighbour.
// Returns the places, for the mouse.
function drawMarks(paper, marks, colourOf, selectedId) {
  const places = [];
  paper.pen.font = "11px system-ui, sans-serif";
  for (const mark of marks) {
    const [colour, isSelected] = [colourOf(mark.family), mark.id === selectedId];
    shadeMark(paper, mark, colour, isSelected);
    // In a long window, the names of spindles and slow waves would crowd out all others.
    if (paper.seconds > 90 && mark.end - mark.start < 3 && !mark.status && !isSelected) {
      places.push({ mark });
      continue;
    }
    const [left, right] = [Math.max(paper.x(mark.start), LEFT), Math.min(paper.x(mark.end), paper.width)];
    const neighbours = marks.filter((other) => other.start > mark.start && other.kind === mark.kind && other.channel === mark.channel && (mark.kind || other.family === mark.family));
    const room = Math.min(paper.width, ...neighbours.map((other) => paper.x(other.start))) - left;
    const labels = labelsOf(mark).map((text) => ({ text, width: paper.pen.measureText(text).width + 6 }));
    const { text, width } = labels.find((label) => label.width <= room) ?? labels.at(-1);
    const from = Math.min(left, paper.width - width);
    const to = Math.max(right, from + width);
    const lane = [...Array(LANES.count).keys()].find((own) => places.every((place) => place.lane !== own || place.to <= from || place.from >= to));
    places.push({ mark, lane, from, to });
    if (lane === undefined) continue;
    const top = CLOCK_BOTTOM + lane * LANES.height;
    paper.shade(mark.start, mark.end, top + LANES.height - 3, 3, mark.status === "rejected" ? `${colour}50` : colour);
    paper.text(text, from + 2, top + 10, mark.status === "rejected" ? "#6b747e" : "#1b1f24");
  }
  paper.pen.font = "12px system-ui, sans-serif";
  return places;
}
