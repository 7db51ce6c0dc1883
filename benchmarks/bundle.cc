// Bundle adjustment with Ceres's sparse Schur solver, on one thread, down to a given cost.
#include <ceres/ceres.h>
#include <ceres/rotation.h>

struct Observation {
  const double* pixel;
  template <class T> bool operator()(const T* camera, const T* point, T* misfit) const {
    T moved[3];
    ceres::AngleAxisRotatePoint(camera, point, moved);
    const T depth = -(moved[2] + camera[5]);
    const T flat[2] = {(moved[0] + camera[3]) / depth, (moved[1] + camera[4]) / depth};
    const T radius = flat[0] * flat[0] + flat[1] * flat[1];
    const T zoom = camera[6] * (1.0 + radius * (camera[7] + radius * camera[8]));
    for (int i : {0, 1}) misfit[i] = zoom * flat[i] - pixel[i];
    return true;
  }
};

struct StopAt : ceres::IterationCallback {
  double target;
  ceres::CallbackReturnType operator()(const ceres::IterationSummary& step) override {
    return step.cost <= target ? ceres::SOLVER_TERMINATE_SUCCESSFULLY : ceres::SOLVER_CONTINUE;
  }
};

extern "C" double adjust(long count, double target, const long* which_camera,
                         const long* which_point, const double* pixels, double* cameras,
                         double* points) {
  ceres::Problem problem;
  for (long i = 0; i < count; ++i)
    problem.AddResidualBlock(
        new ceres::AutoDiffCostFunction<Observation, 2, 9, 3>(new Observation{pixels + 2 * i}),
        nullptr, cameras + 9 * which_camera[i], points + 3 * which_point[i]);
  StopAt stop;
  stop.target = target;
  ceres::Solver::Options options;
  options.linear_solver_type = ceres::SPARSE_SCHUR;
  options.logging_type = ceres::SILENT;
  options.callbacks.push_back(&stop);
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  return summary.final_cost;
}
