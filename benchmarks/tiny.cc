// Ceres's TinySolver with automatic derivatives, in a loop over the spots and decay workloads.
#include <ceres/tiny_solver.h>
#include <ceres/tiny_solver_autodiff_function.h>

struct Spot {
    enum { N = 5, M = 25 };
    const double *data;
    template <class T> bool operator()(const T *p, T *residual) const {
        T factor = -0.5 / (p[3] * p[3]);
        for (int k = 0; k < M; k++) {
            T u = double(k / 5) - p[1], v = double(k % 5) - p[2];
            residual[k] = p[0] * exp((u * u + v * v) * factor) + p[4] - data[k];
        }
        return true;
    }
};

struct Decay {
    enum { N = 4, M = 64 };
    const double *data;
    template <class T> bool operator()(const T *p, T *residual) const {
        for (int k = 0; k < M; k++) {
            double t = k * (10.0 / (M - 1));
            residual[k] = p[0] * exp(-t * p[1]) + p[2] * exp(-t * p[3]) - data[k];
        }
        return true;
    }
};

template <class Model> void fit(long count, const double *starts, const double *data, double *out) {
    using Function = ceres::TinySolverAutoDiffFunction<Model, Model::M, Model::N>;
    using Vector = Eigen::Matrix<double, Model::N, 1>;
    ceres::TinySolver<Function> solver;
    for (long i = 0; i < count; i++) {
        Model model{data + i * Model::M};
        Vector x = Eigen::Map<const Vector>(starts + i * Model::N);
        solver.Solve(Function(model), &x);
        Eigen::Map<Vector>(out + i * Model::N) = x;
    }
}

extern "C" {
void fit_spots(long count, const double *x0, const double *y, double *x) { fit<Spot>(count, x0, y, x); }
void fit_decay(long count, const double *x0, const double *y, double *x) { fit<Decay>(count, x0, y, x); }
}
