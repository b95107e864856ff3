// The queue: what waits, runs or has ended, with the newest first.

import { showCommand } from "./command.js";
import { action } from "./dialogs.js";
import { badge, button, empty, fill, h, keyedList, note } from "./dom.js";
import { settingsTable, withControls } from "./fields.js";
import { cancelJob, clearJobs, isActive, startJob } from "./jobs.js";
import { chooseMethod } from "./settings.js";
import { methodText } from "./settings-panel.js";
import { on, openVolume, short, state } from "./state.js";
import { duration, progressText } from "./text.js";

const VERBS = {
  reconstruct: "Reconstruct",
  calibrate: "Calibrate",
  train: "Train on",
  qualify: "Qualify on",
  analyze: "Analyse",
};
const VERDICTS = {
  pass: ["done", "passed"],
  fail: ["doubtful", "did not pass"],
  accept: ["accept", "accept"],
  reject: ["reject", "reject"],
  undecided: ["doubtful", "undecided"],
};
const ENDINGS = {
  replaced: "Its result has since been replaced.",
  missing: "Its result has been moved or deleted.",
  interrupted: "The page was stopped before this job ended.",
};

export const jobTitle = (job) => `${VERBS[job.kind]} ${job.title}`;

export function previewPicture(volume, version) {
  const src = `preview?${new URLSearchParams({ of: volume, version })}`;
  return h("img", { src, alt: "Preview", loading: "lazy", onerror: (event) => event.target.remove() });
}

export const reportLink = (folder) =>
  h(
    "a.button",
    { href: `report?${new URLSearchParams({ of: folder })}`, target: "_blank", rel: "noopener" },
    "Open the report",
  );

function useModel(model) {
  if (state.scans.length) chooseMethod("model", { model });
  location.assign("#reconstruct");
}

function actionsOf(job) {
  const { kind, output, request } = job;
  if (isActive(job)) return button("Cancel", () => cancelJob(job), "", { disabled: job.state === "cancelling" });
  const resume = kind === "train" && ["cancelled", "interrupted"].includes(job.state);
  const again = action(resume ? "Resume" : "Run again", "Cannot run it again", () =>
    startJob({ ...request, resume }),
  );
  const results = {
    reconstruct: button("View the volume", () => openVolume(output)),
    train: button("Use the model", () => useModel(output)),
    qualify: reportLink(output),
    analyze: [button("View the volume", () => openVolume(request.volume)), reportLink(output)],
  };
  return [
    job.state === "done" ? results[kind] : job.state !== "replaced" && again,
    button("×", () => clearJobs([job]), "quiet", { "aria-label": "Clear this card" }),
  ];
}

function outcomeOf(job) {
  if (job.verdict) return VERDICTS[job.verdict] ?? VERDICTS.fail;
  const isDoubtful = job.state === "done" && job.messages.some(({ level }) => level === "warning");
  return isDoubtful ? ["doubtful", "done, with warnings"] : [job.state, job.state];
}

function whatAndWhen({ kind, settings, request, started }) {
  const aims = { denoiser: "A denoiser", filter: "A filter", passes: "An iterative model" };
  const what = { reconstruct: methodText(settings), qualify: methodText(settings), train: aims[request.aim] }[kind];
  return [what, started && new Date(1000 * started).toLocaleString()].filter(Boolean).join(" · ");
}

function card(job) {
  const [outcome, label] = outcomeOf(job);
  const [status, alerts, log] = [h("span.dim"), h(".stack"), h("pre.dim")];
  const bar = h("progress", {
    max: 1,
    "aria-label": "Progress",
    hidden: job.state === "waiting" || !isActive(job),
  });
  const details = h(
    "details",
    { open: job.kind === "calibrate" },
    h("summary", "Command and messages"),
    h(".stack", settingsTable(job.settings), h("code", job.command), log),
  );
  const hasPreview = job.state === "done" && ["reconstruct", "calibrate"].includes(job.kind);
  const text = h(
    ".stack.grow",
    h(".row", badge(outcome, label), h("h3", jobTitle(job)), status, actionsOf(job)),
    h("span", whatAndWhen(job)),
    h("span.dim.path", short(job.output)),
    job.state in ENDINGS && h("p.dim", ENDINGS[job.state]),
    bar,
    alerts,
    details,
  );
  const element = h(
    `article.card.row.${outcome}`,
    { "aria-label": jobTitle(job) },
    hasPreview && previewPicture(job.output, job.stamp),
    text,
  );
  let said;
  element.refresh = ({ progress, seconds, messages }) => {
    fill(status, progress ? progressText(progress) : seconds > 0 && duration(seconds));
    if (progress) bar.value = progress.share;
    else bar.removeAttribute("value");
    if (said === JSON.stringify(messages)) return;
    said = JSON.stringify(messages);
    const isAlert = ({ level }) => level !== "info" && job.state !== "cancelled";
    fill(
      alerts,
      messages.filter(isAlert).map(({ level, text }) => note(level, withControls(text))),
    );
    fill(
      log,
      messages.filter((each) => !isAlert(each)).map(({ text }) => `${text}\n`),
    );
  };
  return element;
}

export function jobsScreen() {
  const list = h(".cards");
  const show = keyedList(list, (job) => `${job.number} ${job.state}`, card);
  const none = empty(
    "No jobs yet",
    "Reconstructions, training and qualification wait here, and run in turn. They go on when this tab is closed.",
  );
  const shown = () => state.jobs.filter(({ kind }) => kind !== "watch").toReversed();
  const clear = button("Clear those that have ended", () => clearJobs(shown()), "quiet");
  const scroller = h(".scroll", list, h(".row.centred", clear));
  const screen = h(".screen", { hidden: true }, none, scroller);
  let command;
  function refresh() {
    const jobs = shown();
    clear.hidden = jobs.every(isActive);
    none.hidden = jobs.length > 0;
    scroller.hidden = !none.hidden;
    show(jobs);
    if (command !== jobs[0]?.command) showCommand(screen, jobs[0]?.command);
    command = jobs[0]?.command;
  }
  on("jobs", refresh);
  screen.onshow = () => {
    command = null;
    refresh();
  };
  return screen;
}
