// The list of nights, and the page of one night. The address holds the night and the epoch.
const STAGE_OF_KEY = { w: "W", 0: "W", 1: "N1", 2: "N2", 3: "N3", 4: "N4", r: "R", 5: "R" };
const MOST_SPANS_KEPT = 12;
const $ = (selector) => document.querySelector(selector);
// The stages of each night that was opened. They go on saving after the person has left it.
const opened = new Map();
let page = null;
let chosenChannels = null;
let ownProblem = "";

function showProblems() {
  const isInSight = (stages) => stages === page?.stages || stages.pending.length || stages.refused.size;
  const texts = [ownProblem, page?.signalProblem, ...[...opened.values()].filter(isInSight).map((stages) => stages.status[1])];
  const textContent = [...new Set(texts.filter(Boolean))].join(" ");
  Object.assign($("#problem"), { textContent, hidden: !textContent });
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
  // What is still being saved must be in the file before that is read again.
  const isSaving = (stages) => stages.pending.length && !stages.failure;
  while ([...opened.values()].some(isSaving)) await new Promise((resolve) => setTimeout(resolve, 20));
  if (name !== null) {
    try {
      const [overview, state] = [await ask("overview", [["night", name]]), await ask("stages", [["night", name]])];
      if (location.hash !== address) return;
      $("#night").hidden = false;
      page = new NightPage(name, overview, state);
      return page.start(epoch);
    } catch (error) {
      showProblem(error.message);
    }
  }
  await showList();
  $("#list").hidden = page !== null;
}

function press(key, isShifted = false) {
  if (key.startsWith("arrow")) showProblem();
  return page.press(key, isShifted);
}

window.addEventListener("error", (event) => showProblem(event.error?.message ?? event.message));
window.addEventListener("unhandledrejection", (event) => showProblem(event.reason.message));
window.addEventListener("hashchange", followAddress);
window.addEventListener("resize", () => page?.draw());
window.addEventListener("focus", () => page?.stages.refresh().then(() => page?.draw()));
window.addEventListener("beforeunload", (event) => [...opened.values()].some((stages) => stages.pending.length || stages.refused.size) && event.preventDefault());
document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  const isTyping = event.target.matches("select, [type=number], [type=search]");
  if (!page || isTyping || event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z")) return;
  if (press(key, event.shiftKey)) event.preventDefault();
});
$("#keys").addEventListener("click", (event) => event.target.closest("button") && press(event.target.closest("button").dataset.key));
$("#overview").addEventListener("click", (event) => {
  const { left, width, to } = page.drawing;
  page.go(((event.clientX - $("#overview").getBoundingClientRect().left - left) / width) * to);
});
$("#epoch").addEventListener("change", (event) => page.go(event.target.valueAsNumber));
$("#checked").addEventListener("change", () => press("c"));
$("#channels ul").addEventListener("change", () => page.chooseChannels([...document.querySelectorAll("#channels :checked")].map((box) => box.value)));
$("#channels p").addEventListener("click", ({ target: { dataset: { kinds } } }) => {
  if (kinds === undefined) return;
  const { channels } = page.overview;
  const isShown = ({ kind, isUsual }, at) => kinds === "all" || (kinds ? kind === kinds || at === 0 : isUsual);
  $("#window").value = kinds === "breathing" ? 11 : 1;
  page.chooseChannels(channels.filter(isShown).map(({ name }) => name));
});
// The keys must work again as soon as a choice is made.
$("#controls").addEventListener("change", (event) => {
  if (event.target.type !== "checkbox") event.target.blur();
  page.draw();
});
for (const id of ["#search", "#unchecked"]) $(id).addEventListener("input", filterList);
followAddress();
