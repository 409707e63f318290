from .batch.sweep import sweep as sweep
from .errors import ModelError as ModelError
from .exact.active_period import active_period as active_period
from .exact.evaluate import evaluate as evaluate
from .exact.workload import workload as workload
from .files.study import load_study as load_study
from .files.study import save_study as save_study
from .model.arrivals import MarkovArrivals as MarkovArrivals
from .model.costs import Costs as Costs
from .model.costs import PowerTable as PowerTable
from .model.curves import PowerLaw as PowerLaw
from .model.curves import Steps as Steps
from .model.jobs import PhaseType as PhaseType
from .model.metrics import Metrics as Metrics
from .model.metrics import Status as Status
from .model.model import Model as Model
from .plots.plot import plot as plot
from .policy.frontier import frontier as frontier
from .policy.optimal import optimal_policy as optimal_policy
from .policy.recommend import recommend as recommend
from .policy.tune import tune as tune
from .policy.tune_grid import tune_grid as tune_grid
from .simulation.replay import replay as replay
from .simulation.simulate import simulate as simulate
from .tables.power import read_power_table as read_power_table
from .tables.trace import read_trace as read_trace

__version__: str
