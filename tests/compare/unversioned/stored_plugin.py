from sparsefir import lmi


class Stored(lmi.Backend):
    name = "stored"

    def run(self, program, iterations, time_limit):
        return lmi.get_backend("native").solve(program, iterations=iterations)
