// Connects the address, the keys and the mouse to the list and to a night. The address holds the night and the epoch.
const $ = (selector) => document.querySelector(selector);
// The edits of each night that was opened.
const opened = new Map();
let page = null;
let ownProblem = "";

function showProblems() {
  const inSight = [...opened.values()].filter((edits) => edits === page?.edits || edits.isUnsaved);
  const texts = [ownProblem, page?.signalProblem, ...inSight.flatMap((edits) => edits.files.map((file) => file.status[1]))];
  const textContent = [...new Set(texts.filter(Boolean))].join(" ");
  Object.assign($("#problem"), { textContent, hidden: !textContent });
}

// The answer to a key. It stays until the next one.
function say(text) {
  $("#notice").textContent = text;
}

function showChoices() {
  for (const box of document.querySelectorAll(".blind")) box.checked = choices.isBlind;
  $("#gain").value = choices.gain;
  $("#filters").value = choices.filters;
  $("#overview").toggleAttribute("hidden", choices.isFolded);
  $("#fold").ariaExpanded = !choices.isFolded;
}

function showProblem(text = "") {
  ownProblem = text;
  showProblems();
}

function create(tag, textContent = "", properties = {}) {
  return Object.assign(document.createElement(tag), { textContent }, properties);
}

function addressOf(name, epoch) {
  return `#${new URLSearchParams(epoch === undefined ? { night: name } : { night: name, epoch })}`;
}

async function followAddress() {
  const address = location.hash;
  const wanted = new URLSearchParams(address.slice(1));
  const [name, epoch] = [wanted.get("night"), wanted.get("epoch")];
  if (page && page.name === name) return page.go(epoch ?? page.epoch);
  page = null;
  $("#list").hidden = $("#night").hidden = true;
  showProblem();
  say("");
  // What is still being saved must be in the file before that is read again.
  const isSaving = (edits) => edits.files.some((file) => file.pending.length && !file.failure);
  while ([...opened.values()].some(isSaving)) await new Promise((resolve) => setTimeout(resolve, 20));
  if (name !== null) {
    try {
      const [overview, stages, events] = await Promise.all(["overview", "stages", "events"].map((path) => ask(path, [["night", name]])));
      if (location.hash !== address) return;
      $("#night").hidden = false;
      page = new NightPage(name, overview, { stages, events });
      return page.start(epoch);
    } catch (error) {
      showProblem(error.message);
    }
  }
  await showList();
  $("#list").hidden = page !== null;
}

// Returns whether the key has a meaning.
function press(key, isShifted = false) {
  const action = page.actionOf(key, isShifted);
  if (!action) return false;
  if (key.startsWith("arrow")) showProblem();
  say("");
  action();
  page.redraw();
  return true;
}

// Enter takes what was typed, and Escape drops it. Both give the keys back to the page.
function leaveBox(event) {
  const { target, key } = event;
  if (key === "Enter" && target.matches("button, summary, a")) return;
  if (target === $("#epoch") && key === "Escape") target.value = page.epoch;
  if (key === "Escape") $("#channels").open = false;
  target.blur();
  page?.redraw();
}

function onKey(event) {
  const key = event.key.toLowerCase();
  const isTyping = event.target.matches("select, [type=number], [type=search]");
  if (["enter", "escape"].includes(key) && (event.target.matches("input, select") || $("#channels").open)) return leaveBox(event);
  if (!page || isTyping || event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z")) return undefined;
  return press(key, event.shiftKey) && event.preventDefault();
}

function onChange(selector, action) {
  for (const box of document.querySelectorAll(selector)) box.addEventListener("change", () => action(box));
}

async function start() {
  Object.assign(choices, await ask("choices"));
  if (!GAINS.includes(choices.gain)) choices.gain = 1;
  $("#gain").append(...GAINS.map((gain) => new Option(gain)));
  showChoices();
  window.addEventListener("hashchange", followAddress);
  followAddress();
}

window.addEventListener("error", (event) => showProblem(event.error?.message ?? event.message));
window.addEventListener("unhandledrejection", (event) => showProblem(event.reason.message));
window.addEventListener("resize", () => page?.redraw());
window.addEventListener("focus", () => page?.edits.files.forEach((file) => file.refresh().then(() => page?.redraw())));
window.addEventListener("beforeunload", (event) => [...opened.values()].some((edits) => edits.isUnsaved) && event.preventDefault());
document.addEventListener("keydown", onKey);
$("#night").addEventListener("click", (event) => {
  const key = event.target.closest("[data-key]")?.dataset.key;
  if (key) press(key.toLowerCase(), event.shiftKey || key !== key.toLowerCase());
});
$("#overview").addEventListener("click", (event) => {
  const { left, width, to } = page.wholeNight.drawing;
  page.go(((event.clientX - $("#overview").getBoundingClientRect().left - left) / width) * to);
});
for (const action of ["down", "move", "up"]) $("canvas").addEventListener(`pointer${action}`, (event) => page?.paper && page.pointer[action](event));
$("#presets").addEventListener("click", ({ target: { dataset: { preset } } }) => {
  if (preset === "reset") page.montage.resetLooks();
  else if (preset) page.montage.choosePreset(preset);
});
onChange("#epoch", (box) => box.value !== "" && page.go(box.valueAsNumber));
onChange("#checked", () => press("c"));
onChange("#searched", () => press("v"));
onChange("#window", (box) => page.montage.choose(page.montage.shown, Number(box.value)));
onChange("#gain", (box) => remember({ gain: Number(box.value) }));
onChange("#filters", (box) => remember({ filters: box.value }));
onChange("#kind", (box) => page.review.chooseKind(box.value));
onChange("#type", (box) => page.review.selected && page.mayEdit(page.events) && page.review.setType(page.review.selected, box.value));
onChange(".blind", (box) => {
  remember({ isBlind: box.checked });
  if (!page) showList();
});
// The keys must work again as soon as a choice is made. In the panel of the channels, more choices follow.
$("#night").addEventListener("change", (event) => {
  if (event.target.isConnected && !event.target.closest("#channels")) event.target.blur();
  page.redraw();
});
$("#channels").addEventListener("toggle", () => $("#channels").open || document.activeElement.blur());
for (const id of ["#search", "#unchecked"]) $(id).addEventListener("input", filterList);
start();
