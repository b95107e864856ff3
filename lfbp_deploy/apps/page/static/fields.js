// Controls that each edit one setting, and follow it when it is changed elsewhere.

import { pathField } from "./browser.js";
import { tell } from "./dialogs.js";
import { button, facts, field, fill, h, note } from "./dom.js";
import { changeSettings, setting } from "./settings.js";
import { lfbp, on, short, state } from "./state.js";
import { flattened, written } from "./text.js";

const controls = new Map();

/** Calls `show` now, and whenever the settings change. */
export function following(show) {
  on("settings", show);
  on("scans", show);
  show();
}

const withUnit = ({ label, unit }) => (unit ? [label, h("span.unit", { "data-usual": unit }, unit)] : label);

/** A value that is refused gives way to the one in use, and the reason stands under it. */
function bound(key, element, show) {
  const refusal = h("");
  const whole = h(".stack", { title: lfbp.controls[key].help }, element, refusal);
  controls.set(key, whole);
  following(() => {
    show(setting(key));
    element.classList.toggle("changed", setting(key) !== undefined);
    const isRefused = state.refusal?.key === key;
    fill(refusal, isRefused && note("error", state.refusal.message)).hidden = !isRefused;
    if (isRefused) refusal.scrollIntoView({ block: "nearest" });
  });
  return whole;
}

let told;
on("settings", () => {
  const { refusal } = state;
  if (!refusal || refusal === told) return;
  told = refusal;
  if (!controls.get(refusal.key)?.checkVisibility()) tell("That cannot be set", note("error", refusal.message));
});

function reveal(control) {
  const screens = [...document.getElementById("screens").children];
  const screen = screens.find((each) => each.contains(control));
  control.closest("details")?.setAttribute("open", "");
  const focus = () => control.querySelector("input, select").focus();
  if (!screen.hidden) return focus();
  addEventListener("hashchange", focus, { once: true });
  location.hash = document.getElementById("tabs").children[screens.indexOf(screen)].hash;
}

/** The parts of a message, with a button in place of each control that it names. */
export function withControls(text) {
  return text.split(/“([^”]+)”/).map((part, index) => {
    const found = [...controls].find(([key]) => lfbp.controls[key].label === part);
    if (index % 2 === 0) return part;
    return found ? button(part, () => reveal(found[1]), "option") : `“${part}”`;
  });
}

const shown = (value) => (typeof value === "string" ? short(value) : written(value));

/** Settings or a geometry's keys as a table, under the names of their controls. `beside` adds to a key's value. */
export function settingsTable(chosen, beside = () => null, lengths = chosen.unit ? "" : "mm") {
  const rows = flattened(chosen).map(([key, value]) => {
    const name = key.replace(/^(set|geometry)\./, "");
    const { label = name.replace(/[._]/g, " "), unit } = lfbp.controls[`set.${name}`] ?? lfbp.controls[name] ?? {};
    const titled = { label: label[0].toUpperCase() + label.slice(1), unit: unit === "mm" ? lengths : unit };
    return [withUnit(titled), [shown(value), beside(key)]];
  });
  return rows.length ? facts(rows) : h("p.dim", "The defaults.");
}

/** `picks`: what its button browses for. `beside`: other buttons. `text`: how a value is written. */
export function textSetting(key, { placeholder, picks, beside, text = shown, also = () => ({}) } = {}) {
  const control = lfbp.controls[key];
  let isTyping = false;
  const input = h("input", {
    type: "text",
    placeholder: placeholder ?? (control.example && `such as ${control.example}`),
    spellcheck: "false",
    "aria-label": control.label,
    oninput: () => {
      isTyping = true;
    },
    onchange: () => {
      isTyping = false;
      changeSettings({ ...also(), [key]: input.value });
    },
  });
  const element = picks ? pathField(control.label, input, picks) : field(withUnit(control), input, beside);
  const whole = bound(key, element, (value) => {
    if (isTyping && document.activeElement === input) return;
    input.value = input.title = value === undefined ? "" : text(value);
    input.scrollLeft = input.scrollWidth;
  });
  return Object.assign(whole, { input });
}

/** `choices`: pairs of a value and its label, with the default first. */
export function choiceSetting(key, choices) {
  const values = choices.map(([value]) => value);
  const onchange = () => changeSettings({ [key]: select.selectedIndex ? values[select.selectedIndex] : null });
  const select = h(
    "select",
    { onchange },
    choices.map(([, text]) => h("option", text)),
  );
  return bound(key, field(lfbp.controls[key].label, select), (value) => {
    if (value !== undefined && !values.includes(value)) {
      values.push(value); // from a settings file, such as a plugin's kind of geometry
      select.append(h("option", written(value)));
    }
    select.selectedIndex = Math.max(0, values.indexOf(value));
  });
}

export function switchSetting(key) {
  const usual = Boolean(lfbp.controls[key].default);
  const onchange = () => changeSettings({ [key]: box.checked === usual ? null : box.checked });
  const box = h("input", { type: "checkbox", onchange });
  return bound(key, h("label.check", box, lfbp.controls[key].label), (value) => {
    box.checked = Boolean(value ?? usual);
  });
}

function anySetting([key, { choices, default: usual, is_switch: isSwitch }]) {
  if (isSwitch && usual !== null) return switchSetting(key);
  if (isSwitch)
    return choiceSetting(key, [
      [undefined, "auto"],
      [true, "yes"],
      [false, "no"],
    ]);
  const others = choices?.filter((each) => each !== usual).map((each) => [each, each]);
  const text = key === "heights" ? (value) => String(value).replaceAll(",", "; ") : undefined;
  return others ? choiceSetting(key, [[undefined, usual ?? "default"], ...others]) : textSetting(key, { text });
}

/** The controls that no screen has a place for, in their groups. So a new option needs no change here. */
export function remainingSettings() {
  const remaining = Object.entries(lfbp.controls).filter(([, { group }]) => group);
  return [...new Set(remaining.map(([, { group }]) => group))].map((title) =>
    h("fieldset.stack", h("legend", title), remaining.filter(([, { group }]) => group === title).map(anySetting)),
  );
}
