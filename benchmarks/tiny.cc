// Ceres's TinySolver with automatic derivatives, in a loop over small problems.
#include <ceres/rotation.h>
#include <ceres/tiny_solver.h>
#include <ceres/tiny_solver_autodiff_function.h>

struct Spot {
    enum { N = 5, M = 25, DATA = M };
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
    enum { N = 4, M = 64, DATA = M };
    const double *data;
    template <class T> bool operator()(const T *p, T *residual) const {
        for (int k = 0; k < M; k++) {
            double t = k * (10.0 / (M - 1));
            residual[k] = p[0] * exp(-t * p[1]) + p[2] * exp(-t * p[3]) - data[k];
        }
        return true;
    }
};

// An angle-axis rotation and a translation, from 20 points and then their images.
struct Camera {
    enum { N = 6, M = 40, DATA = 100 };
    const double *data;
    template <class T> bool operator()(const T *p, T *residual) const {
        T turn[9];
        ceres::AngleAxisToRotationMatrix(p, ceres::RowMajorAdapter3x3(turn));
        for (int k = 0; k < M / 2; k++) {
            const double *point = data + 3 * k;
            T moved[3];
            for (int i = 0; i < 3; i++)
                moved[i] = turn[3 * i] * point[0] + turn[3 * i + 1] * point[1] +
                           turn[3 * i + 2] * point[2] + p[3 + i];
            for (int i = 0; i < 2; i++) residual[2 * k + i] = moved[i] / moved[2] - data[60 + 2 * k + i];
        }
        return true;
    }
};

// Each model is built alone, with -DWORKLOAD=name. Together they would exhaust GCC's budget for inlining.
using Model = WORKLOAD;

extern "C" void fit(long count, const double *starts, const double *data, double *out) {
    using Function = ceres::TinySolverAutoDiffFunction<Model, Model::M, Model::N>;
    using Vector = Eigen::Matrix<double, Model::N, 1>;
    ceres::TinySolver<Function> solver;
    for (long i = 0; i < count; i++) {
        Model model{data + i * Model::DATA};
        Vector x = Eigen::Map<const Vector>(starts + i * Model::N);
        solver.Solve(Function(model), &x);
        Eigen::Map<Vector>(out + i * Model::N) = x;
    }
}
