from lfbp_core.model.steps import CorrectionPass, EdgeStep, arrange_steps, extrapolate, run_steps


class Numbers:
    """A scan of one ray through one voxel: y = 6, A = 2, and a filter that goes a quarter of the way."""

    def filtered_backprojection(self, graph):
        return 6 / 8

    extrapolated = staticmethod(extrapolate)

    def corrected(self, graph, volume):
        return volume + (6 - 2 * volume) / 8

    def rebuilt_from_edges(self, numbers, volume):
        return volume - numbers["gain"]

    def clipped(self, volume):
        return max(volume, 0)


def test_steps_follow_their_equations():
    passes = [CorrectionPass(graph="a", momentum=0.5), CorrectionPass(graph="b", momentum=1)]
    edges = [EdgeStep(threshold=1, floor=1, stiffness=1, gain=gain) for gain in (1, 0.25)]
    # 0.75 - 1 is clipped to 0; 0 becomes 0.75, less 0.25; momentum doubles that to 1, which becomes 1.5.
    assert list(run_steps(arrange_steps(passes, edges, nonnegative=True), Numbers())) == [0, 0.5, 1.5]
    assert list(run_steps(arrange_steps([], [], nonnegative=True), Numbers())) == [0.75]
