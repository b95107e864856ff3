// Questions that need an answer before anything else happens.

import { button, h, note } from "./dom.js";
import { ask } from "./server.js";
import { settled } from "./settings.js";

/** `content` gets a function that closes the dialog with a result. Escape gives undefined. */
export function dialog(title, content) {
  return new Promise((resolve) => {
    const box = h("dialog", { "aria-label": title, onclose: () => close() });
    const close = (result) => {
      box.close();
      box.remove();
      resolve(result);
    };
    box.append(h(".stack", h("h1", title), content(close)));
    document.body.append(box);
    box.showModal();
  });
}

export const tell = (title, ...content) =>
  dialog(title, (close) => [
    content,
    h(
      ".row.actions",
      button("Close", () => close(), "", { autofocus: true }),
    ),
  ]);

/** Does the work, and shows any error. */
export async function attempt(title, work) {
  try {
    return await work();
  } catch (error) {
    await tell(title, note("error", error.message));
  }
}

/** A button for `work`, which a double click or an impatient second one does only once. */
export function action(label, title, work, kind = "") {
  let isBusy = false;
  const onclick = async (event) => {
    if (isBusy || event.detail > 1) return;
    isBusy = true;
    if (await settled()) await attempt(title, work);
    isBusy = false;
  };
  return button(label, onclick, kind);
}

/** A request that writes something. If that exists, the operator decides. */
export async function askToWrite(route, body) {
  try {
    return await ask(route, body);
  } catch (error) {
    if (!error.exists) throw error;
    const agreed = await dialog("Replace it?", (close) => [
      note("warning", error.message),
      h(
        ".row.actions",
        button("Keep it", () => close(false), "", { autofocus: true }),
        button("Replace", () => close(true)),
      ),
    ]);
    return agreed ? ask(route, { ...body, overwrite: true }) : undefined;
  }
}
