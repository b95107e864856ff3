// The command that does what the screen on show would do.

import { fill } from "./dom.js";
import { ask, oneAtATime } from "./server.js";

const line = document.getElementById("command");
const copy = document.getElementById("copy");
let wanted;

const refresh = oneAtATime(async (isStale) => {
  let text = wanted;
  let problem = "None yet.";
  if (wanted?.kind) {
    text = await ask("command", wanted).then(
      (answer) => answer.command,
      (error) => {
        problem = `None: ${error.message}`;
      },
    );
  }
  if (isStale()) return;
  fill(line, text || problem).classList.toggle("dim", !text);
  line.ariaBusy = "false";
  copy.disabled = !text;
});

/** From the `screen`, if that is on show: the command's text, the order for a job, or nothing. */
export function showCommand(screen, command) {
  if (screen.hidden) return;
  wanted = command;
  line.ariaBusy = "true";
  refresh();
}

copy.addEventListener("click", async () => {
  await navigator.clipboard.writeText(line.textContent);
  fill(copy, "Copied");
  setTimeout(() => fill(copy, "Copy"), 1200);
});
