"""For each database: the built-in functions that are safe, and the words that make a query vary."""

import re


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _by_vendor(common: str, **own: str) -> dict[str, frozenset[str]]:
    """A name that one database has built in is free for a project's own function in another."""
    return {vendor: _words(f"{common} {text}") for vendor, text in own.items()}


# Words that may stand before a bracket without being a function.
KEYWORDS = _by_vendor(
    """
    all and as between case cast collate distinct else except exists from group having in intersect is
    join like limit not on or returning select set then to union using values when where
    """,
    postgresql="""
    any array bit char character cube dec decimal float for grouping ilike insert interval lateral nchar
    numeric offset overlaps rollup row some varchar
    """,
    mysql="""
    against any binary by char dec decimal div double float grouping index int interval key lateral match
    numeric range regexp rlike row rows some value varbinary varchar xor
    """,
    sqlite="escape glob match regexp",
)
# More such words, each with the words after which it is no function.
KEYWORDS_AFTER = {
    "by": _words("group order partition"),
    "conflict": _words("on"),
    "materialized": _words("as not"),
    "offset": _words(") %s"),
    "over": _words(") nulls"),
    "sets": _words("grouping"),
    "varying": _words("bit char character"),
    "zone": _words("time"),
}

_POSTGIS = """
    3dextent 3dlength 3dperimeter area asbinary asewkb asewkt asgeojson asgml askml assvg astext azimuth
    boundary buffer centroid closestpoint collect contains containsproperly convexhull coveredby covers
    crosses difference disjoint distance distancesphere distancespheroid dwithin envelope equals expand
    extent force2d force3d forcepolygoncw geogfromwkb geohash geometrytype geomfromewkb geomfromewkt
    geomfromtext geomfromwkb intersection intersects isempty isvalid length lengthspheroid linelocatepoint
    makeenvelope makeline makepoint makevalid memsize minimumboundingcircle ndims npoints numgeometries
    overlaps perimeter point pointonsurface polygon relate reverse rotate scale setsrid simplify snaptogrid
    srid symdifference touches transform translate union within x y z
"""

# Functions whose result depends only on their arguments and the session's settings. On PostgreSQL the catalog
# is asked about any other, so its list need only have Django's, extensions' and those that are merely stable.
DETERMINISTIC = _by_vendor(
    """
    avg bit_and bit_or bit_xor count max min stddev_pop stddev_samp sum var_pop var_samp any_value
    cume_dist dense_rank first_value lag last_value lead nth_value ntile percent_rank rank row_number
    abs acos asin atan atan2 ceil ceiling cos cot degrees exp floor ln log log10 mod pi pow power radians
    round sign sin sqrt tan
    coalesce concat concat_ws date extract length lower lpad ltrim md5 nullif octet_length repeat replace
    reverse rpad rtrim substr substring time trim upper json_array json_object
    """,
    postgresql="""
    array_agg bool_and bool_or corr covar_pop covar_samp every json_agg json_arrayagg json_objectagg
    jsonb_agg mode percentile_cont percentile_disc regr_avgx regr_avgy regr_count regr_intercept regr_r2
    regr_slope regr_sxx regr_sxy regr_syy stddev string_agg variance
    div greatest least trunc
    ascii bit_length btrim char_length character_length chr convert decode digest encode initcap left
    position regexp_like regexp_replace right sha224 sha256 sha384 sha512 split_part strpos translate
    unaccent
    date_part date_trunc timestamp timezone to_char
    json json_array_length json_build_array json_build_object json_each json_value jsonb_array_length
    jsonb_build_array jsonb_build_object jsonb_extract_path jsonb_extract_path_text jsonb_typeof to_json
    to_jsonb
    akeys array_length array_position array_to_string avals cardinality daterange host hstore int4range
    int8range isempty lower_inc lower_inf numrange slice string_to_array tsrange tstzrange unnest upper_inc
    upper_inf
    phraseto_tsquery plainto_tsquery setweight similarity strict_word_similarity to_tsquery to_tsvector
    ts_headline ts_rank ts_rank_cd websearch_to_tsquery word_similarity
    geography geometry geometrytype
    """
    + " ".join(f"st_{name}" for name in _POSTGIS.split()),
    mysql="""
    group_concat json_arrayagg json_objectagg percentile_cont percentile_disc stddev variance
    convert greatest if ifnull isnull least log2 truncate
    ascii bit_length char_length character_length chr hex instr left locate ord position regexp_like
    regexp_replace right sha1 sha2
    convert_tz date_add date_format date_sub dayofweek makedate microsecond quarter sec_to_time time_to_sec
    timestamp timestampdiff week weekday year yearweek
    json_contains json_contains_path json_extract json_length json_quote json_type json_unquote json_valid
    json_value
    """,
    sqlite="""
    group_concat json_group_array json_group_object string_agg total
    bitxor ifnull iif log2 trunc typeof
    char hex instr quote sha1 sha224 sha256 sha384 sha512 unicode
    datetime julianday strftime django_date_extract django_date_trunc django_datetime_cast_date
    django_datetime_cast_time django_datetime_extract django_datetime_trunc django_format_dtdelta
    django_time_diff django_time_extract django_time_trunc django_timestamp_diff
    json json_array_length json_contains json_each json_extract json_quote json_type json_valid
    """,
)

# Other functions, and types, that change no table. PostgreSQL's catalog names its own built-in functions.
WRITE_NOTHING = _by_vendor(
    "current_time current_timestamp",
    postgresql="""
    localtime localtimestamp overlay normalize treat xmlattributes xmlconcat xmlelement xmlforest xmlparse
    xmlserialize
    autoinc gen_random_bytes gen_random_uuid gen_salt insert_username moddatetime uuid_generate_v1
    uuid_generate_v1mc uuid_generate_v4
    """,
    mysql="""
    connection_id curdate current_date current_user curtime datediff day default from_unixtime insert
    json_insert json_merge_patch json_remove json_replace json_set last_insert_id lastval localtime
    localtimestamp month nextval now rand row_count session_user sysdate unhex unix_timestamp user utc_date
    utc_time utc_timestamp uuid uuid_short uuid_v4 uuid_v7 st_geomfromtext st_geomfromwkb
    adddate addtime conv crc32 dayofmonth dayofyear elt field find_in_set format hour json_array_append
    last_day lcase mid minute regexp_substr second sha str_to_date strcmp subdate substring_index subtime
    timediff timestampadd to_days ucase
    aes_decrypt aes_encrypt bin bin_to_uuid bit_count compress database dayname found_rows from_base64
    from_days inet6_aton inet6_ntoa inet_aton inet_ntoa json_array_insert json_compact json_depth json_keys
    json_merge json_merge_preserve json_overlaps json_query json_search maketime monthname point quote
    random_bytes regexp_instr schema soundex space st_astext st_distance st_distance_sphere st_srid st_x st_y
    system_user time_format to_base64 to_seconds uncompress uuid_to_bin version weekofyear
    bigint bit datetime enum integer mediumint smallint tinyint
    """,
    sqlite="""
    changes format json_insert json_patch json_remove json_replace json_set last_insert_rowid printf
    raise rand random randomblob timediff unixepoch uuidv4 uuidv7 zeroblob geomfromtext transform
    likelihood likely total_changes unhex unlikely
    """,
)

# Functions that need no brackets, and clauses that sample or count on the side.
VARYING_WORDS = _words("""
    current_catalog current_date current_role current_schema current_time current_timestamp current_user
    currval localtime localtimestamp nextval session_user sql_calc_found_rows sysdate system_user
    tablesample user utc_date utc_time utc_timestamp
""")

# What a row-security policy may go by. A connection's database, role and settings are part of its keys.
OF_SESSION = _words("""
    current_database current_role current_schema current_setting current_user getpgusername session_user user
""")

# SQLite's date functions read the clock when they get fewer arguments than this.
ARGUMENTS_WITHOUT_CLOCK = {"date": 1, "datetime": 1, "julianday": 1, "time": 1, "strftime": 2}

_CLOCK_WORDS = _words("now today tomorrow yesterday subsec subsecond")
# What PostgreSQL allows beside a word for the clock, apart from the name of a time zone.
_BESIDE_CLOCK = _words("""
    ad allballs am at bc dst on pm t monday tuesday wednesday thursday friday saturday sunday mon tue tues
    wed weds thu thur thurs fri sat sun
""")
_words_in = re.compile(r"[a-z]++(?:/[\w/+-]++)?").findall


def names_the_clock(text: str) -> bool:
    """Tell whether PostgreSQL or SQLite may read the clock to make a time of this text, or of a part."""
    text = text.lower()
    if not ("now" in text or "day" in text or "tomorrow" in text or "subsec" in text):
        return False
    words = set(_words_in(text))
    if words.isdisjoint(_CLOCK_WORDS):
        return False
    is_container = text.lstrip().startswith(("[", "(", "{"))  # A range, an array or a row.
    time_zones = 0 if "now" in words else 1
    return is_container or len(words - _CLOCK_WORDS - _BESIDE_CLOCK) <= time_zones
