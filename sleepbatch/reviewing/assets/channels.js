// Which channels a night shows, in which window, and each one's gain and filters.
const SIGMA = ", sigma";
const MINUS = " minus ";
const BREATHING_KINDS = ["airflow", "effort", "snoring", "spo2", "pulse"];
const WINDOWS_S = [...document.querySelectorAll("#window option")].map((option) => Number(option.value));
const BREATHING_WINDOW_S = 330;
const CUTOFFS_HZ = [[0.1, 0.3, 0.5, 1, 2, 5, 10, 11], [1, 3, 5, 15, 16, 20, 35, 70, 100]];

function menu(label, options, value, onChange) {
  const select = create("select", "", { ariaLabel: label, autocomplete: "off" });
  select.append(...options.map(([own, text]) => new Option(text, own, false, String(own) === String(value))));
  select.addEventListener("change", () => onChange(select.value));
  return select;
}

class Montage {
  constructor(channels, onChange) {
    Object.assign(this, { onChange, offered: [...channels], stored: channels.filter((channel) => channel.isStored) });
    this.key = checksum(JSON.stringify(channels.map(({ name, rate, unit }) => [name, rate, unit])));
    const isHomeTest = !channels.some(({ kind }) => kind === "eeg") && channels.some(({ kind }) => BREATHING_KINDS.includes(kind));
    const { shown, seconds } = choices.montages[this.key] ?? { shown: this.usual, seconds: isHomeTest ? BREATHING_WINDOW_S : EPOCH_S };
    this.seconds = WINDOWS_S.includes(seconds) ? seconds : EPOCH_S;
    this.arrange(shown);
  }

  get usual() {
    return this.offered.filter((channel) => channel.isUsual).map((channel) => channel.name);
  }

  // The person's own filters, for the channels that are shown.
  get bands() {
    return Object.fromEntries(this.shown.map((name) => [name, this.lookOf(name).band]).filter(([, band]) => band));
  }

  lookOf(name) {
    return { gain: 1, band: null, ...choices.channels[name] };
  }

  partnersOf(first) {
    return this.stored.filter((other) => other !== first && other.rate === first.rate && other.unit === first.unit);
  }

  // A derivation or a sigma trace is put below the channel that it comes from. Another unknown name gives nothing.
  find(name) {
    const known = this.offered.find((channel) => channel.name === name);
    if (known) return known;
    const isSigma = name.endsWith(SIGMA);
    const isFirstPart = (own) => name.startsWith(own.name + MINUS) && this.partnersOf(own).some((other) => name === own.name + MINUS + other.name);
    const source = isSigma ? this.find(name.slice(0, -SIGMA.length)) : this.stored.find(isFirstPart);
    if (!source) return undefined;
    const channel = { ...source, name, isUsual: false, isStored: false, band: isSigma ? [11, 16] : source.band };
    this.offered.splice(this.offered.indexOf(source) + 1, 0, channel);
    return channel;
  }

  arrange(names) {
    for (const name of names) this.find(name);
    this.shown = this.offered.map((channel) => channel.name).filter((name) => names.includes(name));
  }

  choose(names, seconds = this.seconds) {
    const isNewWindow = seconds !== this.seconds;
    this.arrange(names);
    this.seconds = seconds;
    choices.montages[this.key] = { shown: this.shown, seconds };
    remember();
    this.fillPanel();
    this.onChange(isNewWindow);
  }

  ofKinds(kinds, among = this.offered.map((channel) => channel.name)) {
    return among.filter((name) => kinds.includes(this.find(name).kind) && !name.endsWith(SIGMA));
  }

  choosePreset(preset) {
    const eeg = [...this.ofKinds(["eeg"], this.usual), ...this.ofKinds(["eeg"])];
    const [names, seconds] = {
      staging: [this.usual, EPOCH_S],
      breathing: [[...eeg.slice(0, 1), ...this.ofKinds(BREATHING_KINDS)], BREATHING_WINDOW_S],
      spindles: [[...new Set(this.ofKinds(["eeg"], this.usual).concat(eeg.slice(0, 1)))].slice(0, 3).flatMap((name) => [name, name + SIGMA]), 10],
      all: [this.offered.map((channel) => channel.name), EPOCH_S],
    }[preset];
    if (names.length) this.choose(names, seconds);
    else say("This night has no such channels.");
  }

  setLook(name, changes) {
    choices.channels[name] = { ...this.lookOf(name), ...changes };
    remember();
    this.fillPanel();
    this.onChange();
  }

  toggle(name, isShown) {
    this.choose(isShown ? [...this.shown, name] : this.shown.filter((other) => other !== name));
  }

  box(name, text) {
    const label = create("label", ` ${text}`);
    const input = create("input", "", { type: "checkbox", ariaLabel: name, checked: this.shown.includes(name) });
    input.addEventListener("change", () => this.toggle(name, input.checked));
    label.prepend(input);
    return label;
  }

  // Only limits that the rate can hold, and that leave a band between them, are offered.
  filterMenu(channel, side) {
    const band = this.lookOf(channel.name).band ?? channel.band ?? [null, null];
    const fits = (hz) => hz < 0.45 * channel.rate && (side ? hz > (band[0] ?? 0) : hz < (band[1] ?? Infinity));
    const options = [["", "off"], ...CUTOFFS_HZ[side].filter(fits).map((hz) => [hz, `${hz} Hz`])];
    const onChange = (value) => this.setLook(channel.name, { band: band.with(side, Number(value) || null) });
    return menu(`${side ? "Low-pass" : "High-pass"} of ${channel.name}`, options, band[side] ?? "", onChange);
  }

  rowOf(channel) {
    const { name } = channel;
    const row = create("tr");
    const cells = [this.box(name, name)];
    if (this.shown.includes(name)) {
      cells.push(menu(`Gain of ${name}`, GAINS.map((gain) => [gain, gain]), this.lookOf(name).gain, (gain) => this.setLook(name, { gain: Number(gain) })));
      cells.push(this.filterMenu(channel, 0), this.filterMenu(channel, 1));
      if (channel.kind === "eeg" && channel.rate >= 50 && !name.endsWith(SIGMA)) cells.push(this.box(name + SIGMA, "sigma"));
    }
    for (const cell of cells) row.insertCell().append(cell);
    return row;
  }

  // The rows are made anew, so the focus is handed on.
  fillPanel() {
    const focused = document.activeElement.closest("#channels tbody") && document.activeElement.ariaLabel;
    $("#window").value = this.seconds;
    $("#channels tbody").replaceChildren(...this.offered.map((channel) => this.rowOf(channel)));
    if (focused) [...document.querySelectorAll("#channels tbody :is(input, select)")].find((own) => own.ariaLabel === focused)?.focus();
  }

  fillDerivations() {
    const firsts = this.stored.filter((channel) => this.partnersOf(channel).length);
    const fill = (select, channels) => select.replaceChildren(...channels.map(({ name }) => new Option(name, name)));
    const fillSeconds = () => fill($("#second"), this.partnersOf(this.find($("#first").value)));
    $("#derive").hidden = !firsts.length;
    fill($("#first"), firsts);
    if (firsts.length) fillSeconds();
    $("#first").onchange = fillSeconds;
    $("#derive button").onclick = () => this.toggle($("#first").value + MINUS + $("#second").value, true);
  }

  resetLooks() {
    for (const { name } of this.offered) delete choices.channels[name];
    this.choose(this.shown);
  }
}
