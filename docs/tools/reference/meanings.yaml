# What the summary's keys mean, by their type in cloudfree/ui/api/summary_keys.py.
Summary:
  products: One entry for each rule and period.
  assessment: The verdict and figures of the first rule's worst period. Coverage and estimates are those of all periods.
  series: For a job of several periods, one entry for each rule.
  scenes: What became of the scenes that were found.
  history: The passes outside the periods that the mask and the verdict look at.
  chunks: How much of the work was new.
  checks: How the scenes' values were read, and why.
  grid: The output's grid.
  earlier: Files that earlier runs wrote in the same folder.
  passes: From `search`, the passes that the job would read.
  classes: From `classify`, one entry for each pass, in order of date.
  warnings: The run's warnings.
  bands: The output's bands, in order.
  empty_periods: The labels of the periods in which no scene falls.
  periods: From `search`, the labels of the periods.
  report: The path of the HTML report.
  catalog: The path of the STAC catalogue.
  sensor: The [sensor](sensors.md) of the scenes.
  cloudfree: The version that made the run.
  format: The version of this format.
  download_bytes: Every byte of the scenes' files that arrived, with their headers but without the catalogue's pages. From `search`, an estimate.
  job: The options that make this job again.
# Keys for which Summary states no type.
untyped:
  ranking: If masks or rules were compared, each pair's scores.
  dry_run: From `search`, always true.
  model: From `train`, the path of `best.model`.
  best: From `train`, the kind of model that scored best.
  models: From `train`, each model's file and scores.
  samples: From `train`, how the pixels were drawn and held out.
  kind: From `assess`, which assessment was made.
  headline: From `assess`, the result in words.
  table: From `assess`, the rows of the main table.
  tables: From `assess`, the paths of all tables, as CSV.
Coverage:
  pixels: The number of pixels in the region.
  coverage: The share of the region that has a clear observation.
  uncovered: The share of the region that lies outside every scene.
  gaps: The share of the ground within the scenes that has no clear observation.
  under_three_views: The share of the same ground that has fewer than three.
  clear_count: The number of clear observations that the pixels have.
ClearCount:
  min: The fewest clear observations of any pixel.
  median: The median over the pixels.
  mean: The mean over the pixels.
  max: The most of any pixel.
  histogram: How many pixels have 0, 1, 2 and so on.
Withheld:
  passes: The dates of the clear passes that were left out.
  rmse: The root mean square difference from them, in reflectance.
  bias: The mean of the composite minus the withheld pass.
  spectral_angle: The mean angle between their spectra, in degrees.
  gaps: The share of their clear pixels that had no value to compare with.
Estimates:
  rmse: The error that was measured on hidden observations, scaled by how much harder or easier the real estimates are. It is null if there were too few to hide, and the error layer is then not calibrated.
  rmse_by_band: The same for each band.
  of: What these figures describe. It is `gaps`, or with `--rule smooth` it is `all pixels`.
  one_sided: The share of the estimated gaps that was seen only before the fitted day, or only after it.
  days: The mean number of days to the nearest clear observation.
Figures:
  verdict: The [verdict](../assessment.md#read-the-verdict).
  advice: What is wrong, and what to try.
  filled: The share of the region that `--fill` gave a value.
  estimated: The part of `gaps` that has an estimate. The rest is nodata.
  estimates: The measured error of the estimates.
  leftover_cloud: The share of the pixels with a value that look like cloud.
  leftover_shadow: The share of them that look like shadow.
  checked: The share of them that could be compared with other passes.
  doubtful: The share of them that may show either haze or a change on the ground.
  speckle: How many times more neighbouring pixels differ than in a clear pass.
  withheld: The error against clear passes that were left out.
  too_cloudy: For a percentile, the share of pixels that are cloudy so often that it lands on cloud.
  implausible: The share of pixels with an impossible reflectance.
  lost: The share of the scenes that were faulty, and were left out.
  implausible_kind: The commonest kind of them, which is `high`, `negative` or `zero`.
  passes: The number of passes in the period.
  history_passes: The number of passes outside it that the verdict used.
  periods: For the whole run, the coverage of each period by its label.
Stretch:
  bands: The bands that the quick-look shows.
  lows: The value that is darkest in each.
  highs: The value that is brightest in each.
Product:
  period: The period's label, such as `2018-06`.
  rule: The rule that made the image.
  image: The path of the composite. [Output files](../outputs.md) describes this file and the following ones.
  count: The path of the count of clear observations.
  stretch: The stretch of the pictures.
  quicklook: The path of the PNG.
  items: The paths of the STAC items.
  assessment: This image's own verdict and figures.
  visual: The path of the 8-bit image.
  flags: The path of the flags.
  error: The path of the standard errors.
  days: The path of the days to the nearest clear observation.
  deviations: The path of the geomedian's deviations.
  provenance: The path of each pixel's date and scene.
  sources: The scenes' ids, by their number in the provenance file.
Series:
  rule: The rule that made the images.
  periods: The labels of its periods.
  animation: The path of the GIF.
  image: With `--stack`, the path of the file of all periods.
Skipped:
  id: The scene's id.
  reason: Why it was not used.
Scenes:
  found: The number of scenes that the search found.
  used: The number that were used.
  skipped: The others.
History:
  days: How far the job looks outside each period.
  passes: How many more passes that takes.
  download_bytes: From `search`, their estimated download.
Chunks:
  computed: The number of chunks that this run made.
  cached: The number that it took from the store.
Check:
  text: What was decided, in words.
  scenes: The number of scenes that it holds for.
  example: The id of one of them.
Grid:
  crs: The coordinate reference system.
  width: The number of columns.
  height: The number of rows.
  transform: The six coefficients of the affine transform, in rasterio's order.
  chunk: The side of a chunk, in pixels.
Earlier:
  replaced: The names of the files that this run replaced.
  left: The names of those that it left in place.
Pass:
  date: The day of the pass, in UTC.
  platform: The satellite.
  scenes: The ids of its scenes.
  cloud_cover: The mean of their stated cloud cover, in percent.
  download_bytes: The estimated download.
Classes:
  date: The day of the pass, in UTC.
  image: The path of the class raster.
  quicklook: The path of its PNG.
  scenes: The ids of the pass's scenes.
  shares: The share of each class, by its name.
  probability: With `--probability`, the path of that raster.
