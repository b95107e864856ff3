// Shows how far a preview has come, and can stop it.

import { button, fill, h } from "./dom.js";
import { ask } from "./server.js";
import { progressText } from "./text.js";

const DELAY = 500; // milliseconds; a quicker preview needs no notice

export const stopPreview = () => ask("preview/stop", {}).catch(() => {});

/** Waits for the `request`, with a notice on the viewer. Until there is an image, the notice comes at once. */
export async function whileBusy(viewer, label, request) {
  const text = h("span.grow", `${label}…`);
  const bar = h("progress", { max: 1, "aria-label": label });
  const notice = h(".busy.stack", { role: "status" }, h(".row", text, button("Stop", stopPreview)), bar);
  const timer = setInterval(async () => {
    viewer.picture.append(...(notice.isConnected ? [] : [notice]));
    const progress = await ask("preview/progress").catch(() => ({}));
    fill(text, progress.stage ? progressText(progress) : `${label}…`);
    if (progress.stage) bar.value = progress.share;
    else bar.removeAttribute("value");
  }, DELAY);
  if (!viewer.plane) viewer.picture.append(notice);
  viewer.cover.hidden = true;
  viewer.element.ariaBusy = "true";
  try {
    return await request;
  } finally {
    clearInterval(timer);
    notice.remove();
    viewer.element.ariaBusy = "false";
  }
}
