// A volume's pores or solder voids: start the search, and show its verdict and each flaw.

import { pathField } from "./browser.js";
import { action } from "./dialogs.js";
import { badge, fill, h, note, section } from "./dom.js";
import { cancelJob, isActive, startJob } from "./jobs.js";
import { reportLink } from "./jobs-screen.js";
import { ask } from "./server.js";
import { on, short, state, update } from "./state.js";
import { length, number, progressText } from "./text.js";

const COLOURS = { pore: "#f58a80", inclusion: "#c9a0ff", accept: "#6fcf97", reject: "#f58a80" };
const NUMBERED = 10; // more numbers would hide the flaws
const OTHER = "#f2b84b";
const KINDS = { open: "open flaw", unconfirmed: "unconfirmed", designed: "by design" };

/** Gives its `element`, `open(volume)`, and the `marks` of the flaws that a plane cuts. */
export function analysisPanel(planes) {
  let volume;
  let found = {};
  let followed;
  const remember = (key, value) => update("analysing", { analysing: { ...state.analysing, [key]: value } });
  const limits = h("input", { type: "text", placeholder: "none", spellcheck: "false" });
  limits.value = short(state.analysing.limits ?? "");
  limits.addEventListener("change", () => remember("limits", limits.value.trim()));
  const balls = h("input", { type: "checkbox", checked: state.analysing.balls });
  balls.addEventListener("change", () => remember("balls", balls.checked));
  const despite = h("input", { type: "checkbox" });
  const despiteRow = h("label.check", despite, "Despite its warnings");
  const own = () =>
    state.jobs.findLast(({ kind, request }) => kind === "analyze" && request.volume === volume?.path);
  const toggle = action("Analyse", "Cannot analyse the volume", () =>
    own() && isActive(own())
      ? cancelJob(own())
      : startJob({ kind: "analyze", volume: volume.path, ...state.analysing, despite_warnings: despite.checked }),
  );
  const [status, result] = [h(".stack", { role: "status" }), h(".stack")];

  function row(flaw, at) {
    const go = () => planes.moveTo(flaw.center.map((each) => Math.round(each)));
    const size = "void_area" in flaw ? `${number(100 * flaw.void_area, 3)}%` : length(flaw.diameter, volume.unit);
    const cells = [
      at + 1,
      flaw.verdict ?? KINDS[flaw.kind] ?? flaw.kind,
      size,
      flaw.center.map(Math.round).join(", "),
    ];
    return h(
      "tr",
      { tabindex: 0, onclick: go, onkeydown: (event) => event.key === "Enter" && go() },
      cells.map((cell) => h("td", cell)),
    );
  }

  function table({ flaws, count }) {
    const titles = ["", "Kind", "void_area" in flaws[0] ? "Void" : "Diameter", "z, y, x"].map((text) =>
      h("th", text),
    );
    return [
      h(".flaws", h("table", h("thead", h("tr", titles)), h("tbody", flaws.map(row)))),
      count > flaws.length && h("p.dim", `The largest ${flaws.length} of ${count} are listed and marked.`),
    ];
  }

  async function load() {
    const opened = volume;
    const answer = await ask("analysis", { path: opened.path, stamp: opened.stamp }).catch((error) => ({ error }));
    if (opened !== volume) return;
    found = answer;
    const reasons = found.checks?.filter(({ verdict }) => verdict !== "accept") ?? [];
    fill(
      result,
      found.error && note("error", found.error.message),
      found.folder && [
        h(".row", found.verdict && badge(found.verdict), h("span.grow"), reportLink(found.folder)),
        h("p", found.summary),
        reasons.map(({ verdict, place, reason }) =>
          note(verdict === "reject" ? "error" : "warning", place === "the part" ? reason : `${place}: ${reason}`),
        ),
        found.warnings.map((text) => note("warning", text)),
        found.flaws.length > 0 && table(found),
      ],
    );
    planes.draw();
  }

  function follow() {
    const job = own();
    const isRunning = Boolean(job && isActive(job));
    const error = job?.state === "failed" && job.messages.findLast(({ level }) => level === "error");
    const progress = isRunning && (job.progress ? progressText(job.progress) : `The analysis is ${job.state}.`);
    fill(toggle, isRunning ? "Cancel the analysis" : "Analyse");
    if (status.textContent !== (progress || error?.text || ""))
      fill(status, progress && h("p.dim", progress), error && note("error", error.text));
    if (volume && job?.state === "done" && followed !== job.number) {
      followed = job.number;
      load();
    }
  }

  on("jobs", follow);
  return {
    element: section(
      "Analysis",
      result,
      pathField("Limits file", limits, { kinds: ["yaml"] }),
      h("label.check", balls, "Solder balls"),
      despiteRow,
      toggle,
      status,
    ),
    open(opened) {
      [volume, found, despite.checked] = [opened, {}, false];
      despiteRow.hidden = !opened.provenance.warnings?.length;
      fill(result);
      follow();
      load();
    },
    marks(axis, index) {
      const across = "zyx".indexOf(axis);
      const size = volume?.voxel_size[across];
      return (found.flaws ?? []).map(
        ({ center, diameter, largest_diameter: largest, kind, verdict }, at) =>
          Math.abs(center[across] - index) * size <= Math.max(diameter, size) / 2 && {
            kind: "circle",
            from: center.filter((_, each) => each !== across).map((each) => each + 0.5),
            radius: (largest ?? diameter) / 2,
            colour: COLOURS[verdict ?? kind] ?? OTHER,
            label: at < NUMBERED && String(at + 1),
          },
      );
    },
  };
}
