// Start a watcher, and see how each scan has fared. It also shows a watcher that runs as a service.

import { pathField } from "./browser.js";
import { showCommand } from "./command.js";
import { attempt } from "./dialogs.js";
import { badge, button, empty, field, fill, h, keyedList, note, section } from "./dom.js";
import { cancelJob, isActive, startJob } from "./jobs.js";
import { previewPicture } from "./jobs-screen.js";
import { formatOptions } from "./reconstruct-screen.js";
import { ask, oneAtATime } from "./server.js";
import { on, openVolume, state, update } from "./state.js";
import { baseName } from "./text.js";

const STATES = ["doubtful", "failed", "missing", "working", "waiting", "done"]; // what needs a person comes first
const MOST_CARDS = 200;

const isWatching = (job) => job.kind === "watch" && isActive(job);

function verdictRow({ verdict, summary, report }) {
  const href = report && `report?${new URLSearchParams({ of: report.slice(0, -"/report.html".length) })}`;
  const link = href && h("a.button", { href, target: "_blank", rel: "noopener" }, "Open the report");
  return h(".row", verdict && badge(verdict), h("span.grow", summary), link);
}

function card({ scan, state: outcome, volume, reasons, since, analysis }) {
  const askAgain = () => ask("watcher/again", { output: state.watched.output, scan });
  const isFinished = !["working", "waiting"].includes(outcome);
  const again = isFinished && button("Make again", () => attempt("Cannot make it again", askAgain));
  const view = volume && button("View the volume", () => openVolume(volume));
  const when = h("span.dim", new Date(since).toLocaleString());
  const notes = reasons.map((text) => note(outcome === "failed" ? "error" : "warning", text));
  const text = h(
    ".stack.grow",
    h(".row", badge(outcome), h("h3", scan), when, view, again),
    volume && h("span.dim", baseName(volume)),
    analysis && verdictRow(analysis),
    notes,
  );
  return h(`article.card.row.${outcome}`, { "aria-label": scan }, volume && previewPicture(volume, since), text);
}

export function watchScreen() {
  const remember = (key) => (event) =>
    update("watched", { watched: { ...state.watched, [key]: event.target.value.trim() } });
  const input = (key, placeholder) =>
    h("input", { type: "text", value: state.watched[key], placeholder, onchange: remember(key) });
  const [folder, output] = [input("folder"), input("output")];
  const format = h(
    "select",
    { onchange: remember("format") },
    h("option", { value: "" }, "as saved, or TIFF"),
    formatOptions(),
  );
  for (const option of [...format.options].slice(1)) option.value = option.value.slice(1) || "slices";
  format.value = state.watched.format ?? "";
  const order = () => ({ kind: "watch", ...state.watched });
  let own;
  const toggle = button(
    "",
    () => attempt("Cannot start the watcher", () => (own && isActive(own) ? cancelJob(own) : startJob(order()))),
    "primary",
  );
  const [status, counts, list] = [h(".stack", { role: "status" }), h(".toolbar.row"), h(".cards")];
  const form = section(
    "Watcher",
    h("p.dim", "Each scan that appears in a folder is reconstructed with saved settings."),
    pathField("Scans arrive in", folder, { folder: true }),
    pathField("Volumes go to", output, { folder: true }),
    pathField("Settings file", input("settings_file", "the defaults"), { kinds: ["yaml", "volume"] }),
    field("Format", format),
  );
  const [none, results] = [h(".middle"), h(".middle", counts, h(".scroll", list))];
  const screen = h(
    ".screen",
    { hidden: true },
    h("aside.side", h(".scroll", form, section("Status", status)), h(".foot.stack", toggle)),
    none,
    results,
  );
  const show = keyedList(list, (row) => JSON.stringify(row), card);
  let shown;

  const poll = oneAtATime(async () => {
    if (screen.hidden) return;
    const idle = { scans: [], running: false };
    const found = state.watched.output
      ? await ask("watcher", state.watched).catch((error) => ({ ...idle, error: error.message }))
      : idle;
    own = state.jobs.findLast((job) => job.kind === "watch" && job.output === found.output);
    const isOwn = Boolean(own && isActive(own));
    const failure =
      found.error ??
      found.problem ??
      (own?.state === "failed" && own.messages.findLast(({ level }) => level === "error")?.text);
    toggle.disabled =
      own?.state === "cancelling" || (!isOwn && (found.running || !state.watched.folder || !state.watched.output));
    if (shown === JSON.stringify([found, isOwn, failure])) return;
    shown = JSON.stringify([found, isOwn, failure]);
    fill(toggle, isOwn ? "Stop watching" : "Start watching");
    const running = `Watching ${found.folder}.${isOwn ? "" : " Another program started this watcher, and only that can stop it."}`;
    fill(
      status,
      found.running ? !found.problem && note("good", running) : h("p.dim", isOwn ? "Starting…" : "Not running."),
      failure && note("error", failure),
    );
    const count = (outcome) => found.scans.filter((row) => row.state === outcome).length;
    fill(
      counts,
      STATES.map((outcome) => badge(count(outcome) ? outcome : "none", `${count(outcome)} ${outcome}`)),
    );
    const rank = (row) => STATES.indexOf(row.state);
    show(found.scans.toSorted((a, b) => rank(a) - rank(b) || b.since.localeCompare(a.since)).slice(0, MOST_CARDS));
    const hint = found.running
      ? "Each subfolder or file that appears there is one scan."
      : "Choose the two folders, and start watching. To see a watcher that is already running, choose where its volumes go.";
    fill(none, empty(found.running ? "Waiting for the first scan" : "No watcher is running", hint)).hidden =
      found.scans.length > 0;
    results.hidden = !none.hidden;
  });

  screen.onshow = () => {
    showCommand(
      screen,
      state.watched.folder && state.watched.output ? order() : state.jobs.findLast(isWatching)?.command,
    );
    poll();
  };
  on("watched", screen.onshow);
  on("jobs", () => {
    const started = state.jobs.findLast(isWatching);
    if (started && !("output" in state.watched)) {
      output.value = started.output; // it was started from a tab that has been closed
      update("watched", { watched: { output: started.output } });
    }
    poll();
  });
  return screen;
}
