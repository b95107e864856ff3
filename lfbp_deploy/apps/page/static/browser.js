// A list of what a folder holds, on a screen or in a dialog.

import { dialog } from "./dialogs.js";
import { badge, button, field, fill, h, note } from "./dom.js";
import { ask } from "./server.js";
import { lfbp, short, state } from "./state.js";
import { baseName } from "./text.js";

const LABELS = { scan: "scan", volume: "volume", model: "model", yaml: "YAML" };

function moveFocus(event) {
  const item = event.target.closest("li");
  const next = { ArrowDown: item?.nextElementSibling, ArrowUp: item?.previousElementSibling }[event.key];
  if (!next) return;
  next.querySelector("button").focus();
  event.preventDefault();
}

/** Entries of the `kinds`, which may be endings, can be chosen, and folders entered. `footer` makes what stands under a listing. */
export function browser({ kinds, onchoose, footer }) {
  const place = h("span.path.dim.grow");
  const list = h("ul.scroll", { onkeydown: moveFocus });
  const up = button("Up", () => element.show(element.listing.parent), "", { disabled: true });
  const below = h(".stack");
  const element = h(".browser", h(".row", up, place), list, below);

  function row(entry) {
    const isChoice = kinds.some((kind) => kind === entry.kind || (kind[0] === "." && entry.name.endsWith(kind)));
    const enter = () => element.show(entry.path);
    const label = [
      h("span", entry.name + (entry.is_folder ? "/" : "")),
      LABELS[entry.kind] && badge(entry.kind, LABELS[entry.kind]),
    ];
    const more = { title: entry.name, "aria-current": String(state.scans.includes(entry.path)) };
    return (
      (isChoice || entry.is_folder) &&
      h(
        "li",
        button(label, isChoice ? () => onchoose(entry) : enter, "entry", more),
        isChoice && entry.is_folder && button("›", enter, "quiet", { "aria-label": `Look inside ${entry.name}` }),
      )
    );
  }

  element.show = async (path = element.listing?.folder) => {
    const hadFocus = element.contains(document.activeElement);
    try {
      const listing = await ask("folder", { path: path || null });
      const rows = listing.entries.map(row).filter(Boolean);
      const rest = [
        listing.views && `${listing.views} numbered images`,
        listing.more && `${listing.more} more entries`,
      ];
      const summary = rest.filter(Boolean).join(", and ") || (!rows.length && "Nothing to choose here.");
      element.listing = listing;
      up.disabled = listing.parent === null;
      const name = listing.folder === lfbp.root ? baseName(lfbp.root) : short(listing.folder ?? "");
      fill(place, name || "The folders that the page may use").title = listing.folder ?? "";
      fill(list, rows);
      fill(below, summary && h("p.dim", summary), footer?.(listing));
      if (hadFocus) (list.querySelector("button") ?? up).focus();
    } catch (error) {
      fill(below, note("error", error.message));
    }
  };
  return element;
}

/** Gives a path, or undefined. With `folder`, the folder on show is a choice too. With a `name`, that is a new file's. */
export function pick(
  title,
  { kinds = [], folder = false, name, start = state.scans[0] && `${state.scans[0]}/..` },
) {
  return dialog(title, (close) => {
    const typed = h("input", {
      type: "text",
      value: name,
      autofocus: true,
      onkeydown: (event) => event.key === "Enter" && choose(event),
    });
    const files = browser({ kinds, onchoose: (entry) => close(entry.path) });
    async function choose(event) {
      event.preventDefault();
      await listed;
      const place = files.listing?.folder;
      if (place && (folder || typed.value.trim())) close(folder ? place : `${place}/${typed.value.trim()}`);
    }
    const listed = files.show(start).then(() => files.listing || files.show(null));
    const confirm = name ? "Save" : folder && "Choose this folder";
    return [
      files,
      name && field("Name", typed),
      h(
        ".row.actions",
        button("Cancel", () => close()),
        confirm && button(confirm, choose, "primary"),
      ),
    ];
  });
}

/** A text box for a path, with a button that browses. */
export function pathField(label, input, choices) {
  async function browse() {
    const path = await pick(label, choices);
    if (!path) return;
    input.value = short(path);
    input.scrollLeft = input.scrollWidth;
    input.dispatchEvent(new Event("change"));
  }
  const whole = field(label, input, button("…", browse, "", { "aria-label": `Browse for ${label.toLowerCase()}` }));
  whole.classList.add("wide");
  return whole;
}
