"""Every number on which the test of one population turns, with its reason."""

#: The level of the test.
LEVEL = 0.05
#: Subjects tested. More would only show dips too shallow to count.
MOST_SUBJECTS = 10_000
#: Subjects who estimate the curves' covariance and propose a gap. Half a percent of them is 15.
MOST_PROPOSERS = 3000
#: A cubic term is tested with at least the default basis: what a stiffer misses passes for noise.
LEAST_DF = 6
#: The least measurement error, in steps of a rounded response. With less, each value is a peak.
ROUNDING = 0.6
#: Numbers of main axes that are searched before all together: few axes need few subjects.
RANKS = (1, 2, 4)
#: Subjects needed for each axis. With fewer, some plane parts any two groups.
SUBJECTS_PER_AXIS = 4
#: Shares on one side of a first cut: lopsided either way, or even.
CUTS = (0.1, 0.5, 0.9)
#: Two splits are the same if they disagree on fewer subjects than this share of the smaller side.
ALIKE = 0.4
#: Lengths of the chains of normals that may show a curve. The longer follows it, being closer.
CHAINS = (4, 6)
#: A chain gets the gap's axes, but at least one for the level and two for a curve. Further axes
#: would show the slight curve that any real kind has.
CHAIN_AXES = 3
#: The share of BIC's penalty that a chain pays: missing a curve costs more than imagining one.
CHAIN_PENALTY = 0.6
#: Two normals that are fewer standard deviations apart make one peak, and so one link.
MERGED = 2.0
#: The share of the subjects that a link needs to show a curve, and to face a gap. Less is outliers.
LINKS = (0.1, 0.05)
#: Steps that centre two groups on a line, and on a chain, where more would slide along it.
CENTRING = (4, 1)
#: One peak is asked for this many errors past each centre, or those outside could stand in for it.
MARGIN = 1.5
#: A dip must fall to this share of the lower peak, as between equal normals 3 deviations apart.
SHALLOWEST = 2 / 3
#: Cross-fitting takes away the search's optimism, so a p-value above this need not wait for it.
HOPELESS = 0.2
#: The fewest and most folds, and their product with the subjects: a small cohort can spare few.
FOLDS, FOLDS_TIMES_SUBJECTS = (3, 20), 2000
#: Sets of folds, since one alone can move a small cohort's p-value tenfold.
FOLD_SETS = 3
#: A ratio so large that one set of the fewest folds will confirm it.
PLAIN = 50.0
#: Two fits that give this share of the subjects the same labels have the same subgroups.
SAME_LABELS = 0.95
#: The power that `detectable` asks for, and the distance beyond which it gives up.
POWER, FARTHEST = 0.8, 40.0
