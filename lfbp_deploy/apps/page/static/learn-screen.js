// Train a model on the open scan, and qualify the present method on it.

import { pathField } from "./browser.js";
import { showCommand } from "./command.js";
import { action } from "./dialogs.js";
import { facts, fill, h, note } from "./dom.js";
import { following } from "./fields.js";
import { startAndShow } from "./jobs.js";
import { outputField } from "./output.js";
import { noScan } from "./reconstruct-screen.js";
import { settings } from "./settings.js";
import { methodText } from "./settings-panel.js";
import { lfbp, on, short, state, update } from "./state.js";
import { baseName } from "./text.js";

const AIMS = {
  denoiser: "A denoiser, for a noisy scan with all its views",
  filter: "A filter, for few views, at the cost of FDK",
  passes: "An iterative model, for few views or laminography",
};

export function learnScreen() {
  const screen = h(".screen", { hidden: true });
  let focused = lfbp.can_train ? "train" : "qualify";
  const [trainedOn, tested] = [h(""), h("")];
  const aims = Object.entries(AIMS).map(([value, label], at) =>
    h(
      "label.check",
      h("input", { type: "radio", name: "aim", value, checked: at === 0, onchange: () => refresh() }),
      label,
    ),
  );
  const outputs = {
    train: outputField("Model folder", "model"),
    qualify: outputField("Report folder", "report"),
  };
  const candidate = h("input", {
    type: "text",
    placeholder: "none: the present method",
    spellcheck: "false",
    onchange: () => update("candidate", { candidate: candidate.value.trim() }),
  });
  const order = (kind) => ({
    kind,
    scans: state.scans,
    settings: settings(),
    output: outputs[kind].path(),
    model: kind === "qualify" ? state.candidate : undefined,
    aim: screen.querySelector("[name=aim]:checked")?.value,
  });

  function card(kind, label, text, ...content) {
    const start = async () => {
      const job = await startAndShow(order(kind));
      if (job && kind === "train") update("candidate", { candidate: job.output });
    };
    const attend = () => {
      focused = kind;
      refresh();
    };
    const body =
      kind === "train" && !lfbp.can_train
        ? note("info", [
            "Training is not installed on this PC. Copy a model here, or install lfbp with the extra ",
            h("code", "train"),
            ".",
          ])
        : [content, outputs[kind].field, action(label, `Cannot ${kind}`, start, "primary")];
    return h("section.card.stack", { onfocusin: attend }, h("h1", label), h("p.dim", text), body);
  }

  const training = card(
    "train",
    "Train",
    "Learns from the scan itself, with no ground truth, in some minutes. The model then serves every scan that is made like it.",
    trainedOn,
    aims,
  );
  const qualifying = card(
    "qualify",
    "Qualify",
    "Adds simulated pores and cracks to the scan, and reports whether the method finds them about as well as plain FBP.",
    tested,
    pathField("Model to test", candidate, { kinds: ["model"] }),
  );
  const [none, opened] = [noScan(), h(".scroll", h(".cards", h(".pair", training, qualifying)))];

  function refresh() {
    const scan = ["Scan", state.scans.map(baseName).join(" + ")];
    none.hidden = state.scans.length > 0;
    opened.hidden = !none.hidden;
    fill(trainedOn, facts([scan, ["Centre", settings().center ?? "as lfbp measures it"]]));
    fill(
      tested,
      facts([
        scan,
        ["Method", methodText(state.candidate ? { model: state.candidate } : settings())],
        ["Region", settings().box ?? "where the scan has the most detail"],
      ]),
    );
    if (document.activeElement !== candidate) candidate.value = short(state.candidate);
    showCommand(screen, none.hidden && order(focused));
  }

  following(refresh);
  on("outputs", refresh);
  on("candidate", refresh);
  screen.onshow = refresh;
  return fill(screen, none, opened);
}
