"""What each key of a tag means, for the manual's reference. A test keeps these complete.

Keys that are parted by spaces share one description.
"""

from wavetag.wire.fields import SCORE_TERMS

TAG = {
    "v": "The version of the format, which is 1.",
    "instance software": (
        "The service's name; and the version of wavetag, with a digest of the code that decides."
    ),
    "config": "A digest of the layout and of the settings that decide. `wavetag check` prints it.",
    "seq": "It counts all tags from 1, since the service started.",
    "topic_seq": (
        "It counts the tags of this topic from 1, so that a reader of one topic sees its losses "
        "too."
    ),
    "event": "The event's id. It is nil if the packet was too broken to show it.",
    "run": "The packet's run. It is absent if the packet has none.",
    "marks": "The name of every shadow cut that failed. It is absent without shadow cuts.",
    "prescale": "The factor of the prescale, if that accepted the event.",
    "first_hit_ns": (
        "The event's time, corrected for clock offsets and rounded. It is nil without hits."
    ),
    "accept reasons": (
        "The decision, and the name of every cut that failed. The reason of an error tag is "
        "`bad_packet`."
    ),
    "status": (
        "This is `ok`, `too_few_antennas`, `collinear` or `bad_packet`. Unless it is `ok`, the "
        "numbers of the fit are nil."
    ),
    "error": "Only an error tag has this. It is a sentence that names the cause.",
    "flags": "Remarks on the event, which are listed below.",
    "n_antennas": "The number of hits in the fit.",
    "n_places": (
        "The number of different places among those. Each hit is compared with the first 64 places"
        " only."
    ),
    "zenith_deg azimuth_deg": "The direction from which the wave comes, by the plane fit.",
    "error_deg": (
        "The rms angle to expect between the shower's true axis and the best direction. That is "
        "the fitted axis if there is one, and otherwise the plane's."
    ),
    "sigma_zenith_deg sigma_azimuth_deg correlation": (
        "The errors of the two angles, and their correlation. An error without a bound is "
        "infinite, which JSON shows as null."
    ),
    "sigma_psi_deg": (
        "The rms error of the direction, from the timing noise and from any calibrated floors."
    ),
    "chi2 ndf": "The χ² of the reported direction, and its degrees of freedom.",
    "residual_ns": (
        "The weighted rms residual from the plane, for each degree of freedom. It is nil for three"
        " hits."
    ),
    "dropped dropped_residual_ns": (
        "The outliers' ids, or their indices in a packet without ids, and how long after the front"
        " each came."
    ),
    "front_chance": (
        "How many fronts as good as this one its event's hits would make by chance. Over "
        "`outliers.max_chance`, the front was not taken, and all the hits are in the fit. It is "
        "absent if no front was picked from them."
    ),
    "choice_error_deg": (
        "The part of `error_deg` that is there because another choice of hits would fit too. It is"
        " absent if the hits are not in doubt."
    ),
    "mirror_zenith_deg mirror_azimuth_deg": (
        "The direction's mirror image in the antennas' plane. It comes with the flags `reflected` "
        "and `mirror_ambiguous`, and within 5° of the horizon whenever the times allow it."
    ),
    "curvature_per_km sigma_curvature_per_km": (
        "One over the source's distance, and its error. They are nil if they cannot be measured."
    ),
    "distance_km height_km": (
        "The source's distance from the hits' centre, and its height above that. They are nil if "
        "the front is curved the wrong way, or comes from over 1,000 km away."
    ),
    "centre_north_m centre_west_m centre_up_m": "The mean position of the hits in the fit.",
    "width_m length_m": (
        "The hits' rms distance from that centre, across the direction of arrival and along it."
    ),
    "shower_residual_ns": (
        "The residual from the best front that a shower can have. The cut `residual` judges it."
    ),
    "farthest_km nearest_shower_km": (
        "The farthest that the source can be, and the nearest that a shower can be. The cut "
        "`distance` compares them."
    ),
    "pointing_deg": (
        "The direction's error, widened if the hits scatter. The cut `pointing` judges it."
    ),
    "instant_chi2 slope_chi2": (
        "The χ² of all hits being at one instant, and the χ² about the best slope across the "
        "ground. The second is absent unless the first is small."
    ),
    "rounding_ns": (
        "The step to which the times were rounded. It comes with the flag `coarse_times`."
    ),
    "source": "The id of the known source that the event matched, or nil.",
    "source_north_m source_west_m source_up_m source_speed_m_per_s": (
        "That source's place and speed. They are absent without a source."
    ),
    "source_chi2 source_gate_chi2": (
        "The event's innovation against that source, and the limit on it."
    ),
    "cone_events cone_limit": (
        "With the cone, the number of earlier events within it, and the number that vetoes."
    ),
    "burst_events burst_chance": (
        "The number of recent events within a flash of this one, and the chance of so many."
    ),
    "score": (
        "The logarithm of the odds that the event is a lone shower. It is nil if the event fails a"
        " built-in cut other than `burst` and `score`."
    ),
    **{key: f"The score's term for {what}, if it has one." for key, what in SCORE_TERMS.items()},
    "neighbour_event neighbour_age_s": (
        "The event that weighs most against the score, and how much earlier it came. If none "
        "matters, the id is nil and the age is absent."
    ),
    "max_amplitude min_amplitude mean_amplitude std_amplitude": (
        "These describe the amplitudes of the hits in the fit, each divided by its antenna's gain."
        " They are absent without amplitudes."
    ),
    "axis_zenith_deg axis_azimuth_deg": (
        "The shower's axis. It is absent unless the event passes the built-in cuts and has an "
        "amplitude."
    ),
    "axis_sigma_zenith_deg axis_sigma_azimuth_deg axis_correlation axis_sigma_psi_deg": (
        "The errors of the axis."
    ),
    "core_north_m core_west_m": "Where the axis meets level ground at the hits' mean height.",
    "axis_misfit": "The rms of the logarithm of each measured amplitude over the expected one.",
    "energy_eev sigma_energy_eev": (
        "The electromagnetic energy, and its error. They are absent unless the amplitudes' unit is"
        " known and the ring fits."
    ),
    "polarisation": (
        "GRAND's measure. It is absent without amplitudes in three arms and a magnetic field."
    ),
    "ra_deg dec_deg": (
        "The ICRS coordinates of the best direction. They are absent without a site or a plausible"
        " date."
    ),
    "sky_major_deg sky_minor_deg sky_angle_deg": (
        "The semi-axes of the 1σ ellipse on the sky, and its position angle from north through "
        "east. The squares of the semi-axes add up to that of `error_deg`. Scaled by 1.51, the "
        "ellipse holds 68%."
    ),
    "latency_ns": (
        "The time from the packet's receipt until the tag was encoded. With `--hits`, it counts "
        "from the release of the hits."
    ),
    "antenna time_ns": (
        "With `--hits`, these list the event's hits, outliers too. The times are whole nanoseconds"
        " on each antenna's own clock."
    ),
    "wait_ns": (
        "With `--hits`, the time from the arrival of the event's first hit until its release."
    ),
    "chance_per_min": "With `--hits`, how often random hits make as good an event.",
}
CANDIDATE = {
    "score score_history": "These are now in hindsight.",
    "score_at_once": "The score that the tag had.",
    "false_per_day": "How often the background scores as well.",
    "false_per_day_low false_per_day_high": "The ends of its 68% interval.",
    "neighbour_age_s": "It is negative if the neighbour came later.",
    "seq topic_seq": "Both count the candidates from 1.",
}
HEARTBEAT = {
    "v instance software config": "These are as in a tag.",
    "seq": "The number of the last tag, or 0 before the first.",
    "topic_seq": (
        "A map from `accept`, `reject` and `error` to that topic's last number. It reveals a loss "
        "at the end of a stream."
    ),
    "time_ns started_ns": (
        "The Unix time now, and at the start. A new `started_ns` means that the counters began "
        "again."
    ),
    "packets packets_lost": "The packets that came, and those that were lost, since the start.",
    "input_connected": "Whether a sender is connected.",
    "blind": "A sentence for each reason why the service is blind now.",
    "down_antennas noisy_antennas suspect_antennas": (
        "The ids that are in each [state](../concepts/detector.md#the-antennas) now."
    ),
    "unknown_antennas": "Ids that have come again and again, though the layout lacks them.",
    "spells": (
        "A map for each fault that lasts, or has just ended. Its keys are `state`, `antenna`, "
        "`start_ns`, `stop_ns`, `lasts`, `cause` and `run`. One that stops where it starts is "
        "withdrawn. A heartbeat with `settings` also has the last hundred that ended."
    ),
    "cuts": "The settings of `[cuts]` that are in force.",
    "sky_vetoed": "The share of the sky under the veto.",
    "sources": (
        "A map for each listed or confirmed source. Its keys are `id`, `name`, `north_m`, "
        "`west_m`, `up_m`, `range_error_m`, `speed_m_per_s`, `heading_deg`, `rate_hz`, `age_s` and"
        " `silent_s`."
    ),
    "antennas": (
        "Every five seconds, the north and west positions of up to 500 antennas, for a map."
    ),
    "settings": (
        "Every five seconds, and for each new reader, a list of the whole settings and layouts in "
        "force lately. Each item has its `config`, `software`, `settings` and `layout`."
    ),
    "tagged_until_ns": (
        "With `--hits`, every event before this time on the DAQ's clock has had its tag. A "
        "heartbeat is sent at once when this passes a whole second."
    ),
}
FLAGS = {
    "unknown_antenna bad_time duplicate_antenna bad_sigma": (
        "The packet had a bad hit of this kind."
    ),
    "near_horizon": (
        "The direction is within three errors of the horizon, or of the antennas' plane."
    ),
    "reflected": (
        "The best fit came from below, and its mirror image is reported. This is common on a flat "
        "array."
    ),
    "mirror_ambiguous": "The mirror image in the antennas' plane fits nearly as well.",
    "coarse_times": "The times were rounded more coarsely than their error.",
    "acausal": "The hits last far longer than light needs to cross them.",
    "other_front": "The event held another pulse too. Its hits are among those `dropped`.",
    "odd_date": "Its time is far from that of the events before it, so the veto and the score took "
    "it to have no clock. The first two events after a stop of an hour get this too.",
    "clipped": "Some amplitudes were at the digitiser's limit. The axis and the energy do "
    "without them.",
    "forced": "Its packet had `keep`, so it is accepted despite any `reasons`. It is no candidate.",
    "prescaled": "The event failed a cut, but the prescale accepted it.",
}
