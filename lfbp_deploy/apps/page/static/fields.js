// Controls that each edit one setting, and follow it when it is changed elsewhere.

import { pathField } from "./browser.js";
import { button, field, h } from "./dom.js";
import { changeSettings, lfbp, on, setting } from "./state.js";
import { written } from "./text.js";

const controls = new Map();

/** Calls `show` now, and whenever the settings change. */
export function following(show) {
  on("settings", show);
  on("scans", show);
  show();
}

function bound(key, element, show) {
  controls.set(key, [...(controls.get(key) ?? []), element]);
  element.title = lfbp.options[key]?.help ?? `The geometry's key ${key.slice(4)}`;
  following(() => {
    show(setting(key));
    element.classList.toggle("changed", setting(key) !== undefined);
  });
  return element;
}

function reveal(candidates) {
  const screens = [...document.getElementById("screens").children];
  const screenOf = (element) => screens.find((screen) => screen.contains(element));
  const control = candidates.find((element) => !screenOf(element).hidden) ?? candidates[0];
  control.closest("details")?.setAttribute("open", "");
  const focus = () => control.querySelector("input, select").focus();
  if (!screenOf(control).hidden) return focus();
  addEventListener("hashchange", focus, { once: true });
  location.hash = document.getElementById("tabs").children[screens.indexOf(screenOf(control))].hash;
}

/** The parts of a message, with a button to its control in place of each flag that has one. */
export function withControls(text) {
  return text.split(/(?<!\S)(--[a-z-]*[a-z])/).map((part, index) => {
    const found = index % 2 && controls.get(part.slice(2).replaceAll("-", "_"));
    return found
      ? button(found[0].querySelector("label")?.textContent ?? found[0].textContent, () => reveal(found), "option")
      : part;
  });
}

/** Numbers, lists and keys are sent as such, and anything else as text. A decimal comma is taken for a point. */
function parsed(key, text) {
  const isList = ["box", "crop", "skip", "heights"].includes(key);
  const plain = isList ? text : text.replace(/^(-?\d+),(\d{1,2}|\d{4,})$/, "$1.$2");
  if (!isList && /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(plain)) return Number(plain);
  try {
    return /^[[{]/.test(text) ? JSON.parse(text) : text || undefined;
  } catch {
    return text;
  }
}

export function textInput(key, placeholder) {
  const onchange = (event) => changeSettings({ [key]: parsed(key, event.target.value.trim()) });
  return h("input", { type: "text", placeholder, spellcheck: "false", onchange });
}

/** `picks`: what its button browses for. `beside`: other buttons. */
export function textSetting(key, label, { placeholder, picks, beside, input = textInput(key, placeholder) } = {}) {
  return bound(key, picks ? pathField(label, input, picks) : field(label, input, beside), (value) => {
    input.value = value === undefined ? "" : written(value);
    input.scrollLeft = input.scrollWidth;
  });
}

/** `choices`: pairs of a value and its label, with the default first. */
export function choiceSetting(key, label, choices) {
  const values = choices.map(([value]) => value);
  const onchange = () => changeSettings({ [key]: select.selectedIndex ? values[select.selectedIndex] : undefined });
  const select = h(
    "select",
    { onchange },
    choices.map(([, text]) => h("option", text)),
  );
  return bound(key, field(label, select), (value) => {
    if (value !== undefined && !values.includes(value)) {
      values.push(value); // from a settings file, such as a plugin's kind of geometry
      select.append(h("option", written(value)));
    }
    select.selectedIndex = Math.max(0, values.indexOf(value));
  });
}

export function switchSetting(key, label) {
  const usual = Boolean(lfbp.options[key].default);
  const onchange = () => changeSettings({ [key]: box.checked === usual ? undefined : box.checked });
  const box = h("input", { type: "checkbox", onchange });
  return bound(key, h("label.check", box, label), (value) => {
    box.checked = Boolean(value ?? usual);
  });
}

/** A control for each option that has none yet, so that a new option needs no change here. */
export function remainingSettings(...handled) {
  const remaining = Object.entries(lfbp.options).filter(([key]) => !controls.has(key) && !handled.includes(key));
  return remaining.map(([key, { choices, default: usual, is_switch: isSwitch }]) => {
    const label = key[0].toUpperCase() + key.slice(1).replaceAll("_", " ");
    if (isSwitch && usual !== null) return switchSetting(key, label);
    if (isSwitch)
      return choiceSetting(key, label, [
        [undefined, "auto"],
        [true, "yes"],
        [false, "no"],
      ]);
    const others = choices?.filter((each) => each !== usual).map((each) => [each, each]);
    return others
      ? choiceSetting(key, label, [[undefined, usual ?? "default"], ...others])
      : textSetting(key, label);
  });
}
