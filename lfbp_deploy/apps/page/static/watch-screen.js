// Start a watcher, and see how each scan has fared. It also shows a watcher that runs as a service.

import { pathField } from "./browser.js";
import { showCommand } from "./command.js";
import { action } from "./dialogs.js";
import { badge, button, empty, field, fill, h, keyedList, note, section } from "./dom.js";
import { settingsTable } from "./fields.js";
import { formatOptions } from "./formats.js";
import { cancelJob, isActive, startJob } from "./jobs.js";
import { previewPicture, reportLink } from "./jobs-screen.js";
import { ask, oneAtATime } from "./server.js";
import { on, openVolume, short, state, update } from "./state.js";
import { baseName } from "./text.js";

const STATES = ["doubtful", "failed", "missing", "working", "waiting", "done"]; // what needs a person comes first
const MOST_CARDS = 200;

const isWatching = (job) => job.kind === "watch" && isActive(job);

function verdictRow({ verdict, summary, report }) {
  const link = report && reportLink(report.slice(0, -"/report.html".length));
  return h(".row", verdict && badge(verdict), h("span.grow", summary), link);
}

function card({ scan, state: outcome, volume, reasons, since, analysis }) {
  const askAgain = () => ask("watcher/again", { output: state.watched.output, scan });
  const isFinished = !["working", "waiting"].includes(outcome);
  const again = isFinished && action("Make again", "Cannot make it again", askAgain);
  const view = volume && button("View the volume", () => openVolume(volume));
  const notes = reasons.map((text) => note(outcome === "failed" ? "error" : "warning", text));
  const text = h(
    ".stack.grow",
    h(".row", badge(outcome), h("h3", scan), view, again),
    h("span.dim", volume && `${baseName(volume)} · `, new Date(since).toLocaleString()),
    analysis && verdictRow(analysis),
    notes,
  );
  return h(`article.card.row.${outcome}`, { "aria-label": scan }, volume && previewPicture(volume, since), text);
}

export function watchScreen() {
  const remember = (key) => (event) =>
    update("watched", { watched: { ...state.watched, [key]: event.target.value.trim() } });
  const input = (key, placeholder) => h("input", { type: "text", placeholder, onchange: remember(key) });
  const inputs = {
    folder: input("folder"),
    output: input("output"),
    settings_file: input("settings_file", "the defaults"),
    format: h(
      "select",
      { onchange: remember("format") },
      h("option", { value: "" }, "as saved, or TIFF"),
      formatOptions(),
    ),
  };
  const order = () => ({ kind: "watch", ...state.watched });
  const running = () => state.jobs.findLast(isWatching);
  const toggle = action(
    "",
    "Cannot start the watcher",
    () => (running() ? cancelJob(running()) : startJob(order())),
    "primary",
  );
  const [status, counts, list] = [h(".stack", { role: "status" }), h(".toolbar.row"), h(".cards")];
  const fields = h(
    "fieldset.stack",
    pathField("Scans arrive in", inputs.folder, { folder: true }),
    pathField("Volumes go to", inputs.output, { folder: true }),
    pathField("Settings file", inputs.settings_file, { kinds: ["yaml", "volume"] }),
    field("Format", inputs.format),
  );
  const inUse = section();
  const form = section(
    "Watcher",
    h("p.dim", "Each scan that appears in a folder is reconstructed with saved settings."),
    fields,
  );

  /** While a watcher runs, they are those that it was started with. */
  function showFields() {
    const job = running();
    const { kind: _, ...started } = job?.request ?? {};
    if (job && JSON.stringify(started) !== JSON.stringify(state.watched)) update("started", { watched: started });
    fields.disabled = Boolean(job);
    for (const [key, each] of Object.entries(inputs))
      if (job || document.activeElement !== each) each.value = each.title = short(state.watched[key] ?? "");
    if (inUse.number === job?.number && inUse.hidden === !job) return;
    inUse.number = job?.number;
    fill(
      inUse,
      job && [
        h("h2", "Settings in use"),
        settingsTable(job.settings),
        h("p.dim", "To change them, stop it first."),
      ],
    );
    inUse.hidden = !job;
  }

  const [none, results] = [h(".middle"), h(".middle", counts, h(".scroll", list))];
  const screen = h(
    ".screen",
    { hidden: true },
    h("aside.side", h(".scroll", form, section("Status", status), inUse), h(".foot.stack", toggle)),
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
    const own = state.jobs.findLast((job) => job.kind === "watch" && job.output === found.output);
    const isOwn = Boolean(own && isActive(own));
    const failure =
      found.error ??
      found.problem ??
      (own?.state === "failed" && own.messages.findLast(({ level }) => level === "error")?.text);
    toggle.disabled =
      own?.state === "cancelling" || (!isOwn && (found.running || !state.watched.folder || !state.watched.output));
    if (shown === JSON.stringify([found, own?.state, failure])) return;
    shown = JSON.stringify([found, own?.state, failure]);
    fill(toggle, isOwn ? "Stop watching" : "Start watching");
    const watching = `Watching the folder ${short(found.folder ?? "")}.${isOwn ? "" : " Another program started this watcher, and only that can stop it."}`;
    fill(
      status,
      found.running ? !found.problem && note("good", watching) : h("p.dim", isOwn ? "Starting…" : "Not running."),
      own?.state === "interrupted" &&
        !found.running &&
        note("warning", "It stopped with the page. Start it again."),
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
    showFields();
    showCommand(screen, running()?.command ?? (state.watched.folder && state.watched.output && order()));
    poll();
  };
  on("watched", screen.onshow);
  on("jobs", () => {
    showFields();
    poll();
  });
  return screen;
}
