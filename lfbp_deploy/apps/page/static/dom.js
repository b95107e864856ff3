// Builds elements. Text only ever becomes a text node, so no name or message can become markup.

/** `h("button.primary", {onclick}, "Run")`. Children that are false, null or undefined are left out. */
export function h(name, ...parts) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag || "div");
  element.classList.add(...classes);
  const attributes = parts[0]?.constructor === Object ? parts.shift() : {};
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : value);
  }
  return fill(element, ...parts);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

export const button = (label, onclick, kind = "", more = {}) =>
  h(`button${kind && `.${kind}`}`, { type: "button", onclick, ...more }, label);

export const section = (title, ...content) => h("section.section.stack", title && h("h2", title), content);

export const folded = (title, ...content) => h("details.section", h("summary", title), h(".stack", content));

export const empty = (title, text, ...actions) => h(".empty", h("h1", title), h("p", text), h(".row", actions));

export const note = (level, text) => h(`p.note.${level}`, { role: level === "error" && "alert" }, text);

export const badge = (state, label = state) => h(`span.badge.${state}`, label);

/** From pairs of a label and a value. One with no value is left out. */
export const facts = (pairs) =>
  h(
    "dl.facts",
    pairs.filter(([, value]) => value || value === 0).map(([label, value]) => [h("dt", label), h("dd", value)]),
  );

let fields = 0;

export function field(label, control, ...beside) {
  control.id = `field-${++fields}`;
  return h(".field", h("label", { for: control.id }, label), h(".row", control, beside));
}

/** Buttons of which one is pressed. `choices` maps each value to its label. */
export function switcher(label, choices, onchange) {
  const buttons = Object.entries(choices).map(([value, text]) =>
    button(text, () => onchange(value), "", { value }),
  );
  const group = h(".row", { role: "group", "aria-label": label }, buttons);
  group.show = (chosen) => {
    for (const each of buttons) each.setAttribute("aria-pressed", each.value === chosen);
  };
  return group;
}

/** A slider with a box for its number. */
export function indexControl(label, onchange) {
  const slider = h("input", { type: "range", min: 0, "aria-label": `${label} slider` });
  const box = h("input", { type: "number", min: 0, "aria-label": label });
  const last = h("span.dim");
  const control = h(".row.grow", slider, box, last);
  control.show = (index, count) => {
    slider.max = box.max = count - 1;
    slider.value = box.value = index;
    slider.disabled = box.disabled = count < 2;
    fill(last, `/ ${count - 1}`);
  };
  control.go = (index) => {
    slider.value = index; // which rounds it, and keeps it within the range
    box.value = slider.value;
    onchange(Number(slider.value));
  };
  control.step = (count) => control.go(Number(slider.value) + count);
  slider.addEventListener("input", () => control.go(slider.value));
  box.addEventListener("change", () => control.go(box.value));
  return control;
}

/** Keeps one element for each item, and builds it anew only if the item has changed. So the focus stays. */
export function keyedList(parent, keyOf, build) {
  let shown = new Map();
  return (items) => {
    shown = new Map(items.map((item) => [keyOf(item), shown.get(keyOf(item)) ?? build(item)]));
    const wanted = [...shown.values()];
    for (const child of [...parent.children]) if (!wanted.includes(child)) child.remove();
    wanted.forEach((element, at) => {
      if (parent.children[at] !== element) parent.insertBefore(element, parent.children[at] ?? null);
      element.refresh?.(items[at]);
    });
  };
}
