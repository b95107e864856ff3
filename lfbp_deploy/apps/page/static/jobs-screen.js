// The queue: what waits, runs or has ended, with the newest first.

import { showCommand } from "./command.js";
import { badge, button, empty, fill, h, keyedList, note } from "./dom.js";
import { cancelJob, isActive } from "./jobs.js";
import { chooseMethod, on, openVolume, state } from "./state.js";
import { duration, progressText } from "./text.js";

const VERBS = { reconstruct: "Reconstruct", calibrate: "Calibrate", train: "Train on", qualify: "Qualify on" };

export const jobTitle = (job) => `${VERBS[job.kind]} ${job.title}`;

export function previewPicture(volume, version) {
  const src = `preview?${new URLSearchParams({ of: volume, version })}`;
  return h("img", { src, alt: "Preview", loading: "lazy", onerror: (event) => event.target.remove() });
}

function useModel(model) {
  chooseMethod({ model });
  location.assign("#reconstruct");
}

function resultButton({ kind, output }) {
  if (kind === "reconstruct") return button("View the volume", () => openVolume(output));
  if (kind === "train") return button("Use the model", () => useModel(output));
  const href = `report?${new URLSearchParams({ of: output })}`;
  return kind === "qualify" && h("a.button", { href, target: "_blank", rel: "noopener" }, "Open the report");
}

function outcomeOf(job) {
  if (job.verdict) return job.verdict === "pass" ? ["done", "passed"] : ["doubtful", "did not pass"];
  const isDoubtful = job.state === "done" && job.messages.some(({ level }) => level === "warning");
  return isDoubtful ? ["doubtful", "done, with warnings"] : [job.state, job.state];
}

function card(job) {
  const [outcome, label] = outcomeOf(job);
  const [status, alerts, log] = [h("span.dim"), h(".stack"), h("pre.dim")];
  const bar = h("progress", {
    max: 1,
    "aria-label": "Progress",
    hidden: job.state === "waiting" || !isActive(job),
  });
  const action = isActive(job)
    ? button("Cancel", () => cancelJob(job), "", { disabled: job.state === "cancelling" })
    : job.state === "done" && resultButton(job);
  const details = h(
    "details",
    { open: job.kind === "calibrate" },
    h("summary", "Command and messages"),
    h(".stack", h("code", job.command), log),
  );
  const hasPreview = job.state === "done" && ["reconstruct", "calibrate"].includes(job.kind);
  const text = h(
    ".stack.grow",
    h(".row", badge(outcome, label), h("h3", jobTitle(job)), status, action),
    h("span.dim.path", job.output),
    bar,
    alerts,
    details,
  );
  const element = h(
    `article.card.row.${outcome}`,
    { "aria-label": jobTitle(job) },
    hasPreview && previewPicture(job.output, job.number),
    text,
  );
  let said;
  element.refresh = ({ progress, seconds, messages }) => {
    fill(status, progress ? progressText(progress) : seconds !== null && duration(seconds));
    if (progress) bar.value = progress.share;
    else bar.removeAttribute("value");
    if (said === JSON.stringify(messages)) return;
    said = JSON.stringify(messages);
    const isAlert = ({ level }) => level !== "info" && job.state !== "cancelled";
    fill(
      alerts,
      messages.filter(isAlert).map(({ level, text }) => note(level, text)),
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
  const scroller = h(".scroll", list);
  const screen = h(".screen", { hidden: true }, none, scroller);
  let command;
  function refresh() {
    const jobs = state.jobs.filter(({ kind }) => kind !== "watch").toReversed();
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
