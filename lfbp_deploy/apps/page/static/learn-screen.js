// Train a model on the open scan, and qualify the present method on it.

import { showCommand } from "./command.js";
import { attempt } from "./dialogs.js";
import { button, facts, fill, h, note } from "./dom.js";
import { following } from "./fields.js";
import { startJob } from "./jobs.js";
import { outputField } from "./output.js";
import { noScan } from "./reconstruct-screen.js";
import { methodText } from "./settings-panel.js";
import { lfbp, settings, state } from "./state.js";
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
    train: outputField("Model folder", "model", () => refresh()),
    qualify: outputField("Report folder", "report", () => refresh()),
  };
  const order = (kind) => ({
    kind,
    scans: state.scans,
    settings: settings(),
    output: outputs[kind].input.value,
    aim: screen.querySelector("[name=aim]:checked")?.value,
  });

  function card(kind, label, text, ...content) {
    const start = async () => {
      if (await attempt(`Cannot ${kind}`, () => startJob(order(kind)))) location.assign("#jobs");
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
        : [content, outputs[kind].field, button(label, start, "primary")];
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
  );
  const [none, opened] = [noScan(), h(".scroll", h(".cards", h(".pair", training, qualifying)))];

  function refresh() {
    const scan = ["Scan", state.scans.map(baseName).join(" + ")];
    none.hidden = state.scans.length > 0;
    opened.hidden = !none.hidden;
    fill(trainedOn, facts([scan, ["Centre", settings().center ?? "as the geometry states"]]));
    fill(
      tested,
      facts([
        scan,
        ["Method", methodText(settings())],
        ["Region", state.box ?? "where the scan has the most detail"],
      ]),
    );
    showCommand(screen, none.hidden && order(focused));
  }

  following(refresh);
  screen.onshow = refresh;
  return fill(screen, none, opened);
}
