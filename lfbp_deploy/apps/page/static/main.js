// The frame: the screens' tabs, the keys that switch them, and what is going on.

import { stopPreview } from "./busy.js";
import { tell } from "./dialogs.js";
import { facts, fill, h } from "./dom.js";
import { isActive, pollJobs } from "./jobs.js";
import { jobsScreen, jobTitle } from "./jobs-screen.js";
import { learnScreen } from "./learn-screen.js";
import { reconstructScreen } from "./reconstruct-screen.js";
import { scanScreen } from "./scan-screen.js";
import { lfbp, on, state } from "./state.js";
import { baseName, progressText } from "./text.js";
import { volumeScreen } from "./volume-screen.js";
import { watchScreen } from "./watch-screen.js";

const KEYS = [
  ["Alt + 1 to 6", "Switch the screen"],
  ["Tab", "Go to the next control, or image"],
  ["↑ ↓ in Centre or Roll", "Nudge it"],
  ["+  −  0, or the wheel", "In an image: zoom in, zoom out, fit"],
  ["Arrows", "Move the cursor, and read its value. Drag to pan."],
  ["Page Up, Page Down", "The slice before, or after"],
  ["Enter", "Click at the cursor: one corner of a region, or one end of a distance"],
  ["Shift", "Ten steps at once"],
];

const screens = [
  ["scan", "Scan", scanScreen()],
  ["reconstruct", "Reconstruct", reconstructScreen()],
  ["jobs", "Jobs", jobsScreen()],
  ["volume", "Volume", volumeScreen()],
  ["learn", "Train and qualify", learnScreen()],
  ["watch", "Watch", watchScreen()],
].map(([name, label, element]) => ({ name, element, tab: h("a", { href: `#${name}` }, label) }));

function showScreen() {
  const chosen = screens.find(({ name }) => `#${name}` === location.hash) ?? screens[0];
  for (const each of screens) {
    each.element.hidden = each !== chosen;
    each.tab.ariaCurrent = each === chosen ? "page" : null;
  }
  if (!document.activeElement.checkVisibility()) chosen.tab.focus();
  chosen.element.onshow();
}

function showActivity() {
  const active = state.jobs.filter(isActive);
  const [running, ...waiting] = active.filter(({ kind }) => kind !== "watch");
  const parts = [
    running
      ? [jobTitle(running), running.progress && progressText(running.progress)]
      : state.scans.map(baseName).join(" + "),
    waiting.length && `${waiting.length} more`,
    active.some(({ kind }) => kind === "watch") && "watching",
  ];
  const [line, text] = [document.getElementById("activity"), parts.flat().filter(Boolean).join(" · ")];
  if (line.textContent !== text) fill(line, text);
}

fill(
  document.getElementById("tabs"),
  screens.map(({ tab }) => tab),
);
fill(
  document.getElementById("screens"),
  screens.map(({ element }) => element),
);
document
  .getElementById("help")
  .addEventListener("click", () => tell("Keys", facts(KEYS), h("p.dim", `lfbp ${lfbp.version}`)));
addEventListener("hashchange", showScreen);
addEventListener("keydown", (event) => {
  const chosen = event.altKey && !event.ctrlKey && screens[Number(event.code.replace("Digit", "")) - 1];
  if (!chosen || document.querySelector("dialog")) return;
  event.preventDefault();
  location.hash = chosen.name;
});
on("jobs", showActivity);
on("scans", showActivity);
await Promise.all([stopPreview(), pollJobs()]); // a preview from before a reload would hold up the next
showScreen();
