// Starts jobs, and keeps the page's copy of the server's list up to date.

import { askToWrite } from "./dialogs.js";
import { ask, oneAtATime } from "./server.js";
import { state, update } from "./state.js";

const PAUSE = 600; // milliseconds

export const isActive = (job) => ["waiting", "running", "cancelling"].includes(job.state);

export const pollJobs = oneAtATime(async () => {
  update("jobs", { jobs: await ask("jobs").catch(() => state.jobs) });
});

/** Gives the job, or undefined if the operator keeps an existing output. */
export async function startJob(order) {
  const job = await askToWrite("jobs", order);
  await pollJobs();
  return job;
}

export async function startAndShow(order) {
  const job = await startJob(order);
  if (job) location.assign("#jobs");
  return job;
}

export async function clearJobs(jobs) {
  await ask("jobs/clear", { numbers: jobs.map(({ number }) => number) }).catch(() => {});
  await pollJobs();
}

export async function cancelJob(job) {
  await ask(`jobs/${job.number}/cancel`, {}).catch(() => {});
  await pollJobs();
}

setInterval(pollJobs, PAUSE);
