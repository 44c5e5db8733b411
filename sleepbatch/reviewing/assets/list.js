// The list of nights.
function filterList() {
  for (const row of $("#list tbody").rows) {
    const matches = row.textContent.toLowerCase().includes($("#search").value.toLowerCase());
    row.hidden = !matches || ($("#unchecked").checked && row.dataset.checked === "true");
  }
}

async function showList() {
  const { store, nights, command } = await ask("nights");
  const rank = (night) => choices.isBlind ? 0 : ["unreliable", "review"].reverse().indexOf(night.verdict);
  $("#list h1").textContent = `${store}: ${nights.filter((night) => night.isChecked).length} of ${nights.length} nights checked`;
  $("#command").textContent = command;
  $("#list tbody").replaceChildren(...nights.sort((a, b) => rank(b) - rank(a)).map((night) => {
    const row = create("tr");
    row.dataset.checked = night.isChecked;
    row.insertCell().append(create("a", night.name, { href: addressOf(night.name) }));
    const progress = night.toReview === null ? "" : `${night.reviewed} of ${night.toReview}`;
    const events = [night.eventsDecided, night.searched.length && `searched for ${night.searched.map(familyInWords).join(", ")}`].filter(Boolean).join("; ");
    const cells = [night.verdict, night.kappa?.toFixed(2), progress, night.changed, night.artifacts, night.isChecked ? "yes" : "", events, night.error ?? (night.conflicts ? "two stages for one epoch" : night.doubts)];
    // The others would tell a blind scorer what the model thinks.
    const shown = choices.isBlind ? ["", "", "", "", cells[4], cells[5], "", night.error] : cells;
    for (const text of shown) row.insertCell().textContent = text ?? "";
    return row;
  }));
  filterList();
}
