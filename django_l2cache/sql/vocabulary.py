"""The SQL functions whose result depends only on their arguments, and the words that make a query vary."""

import re


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These may stand before a bracket without being a function.
KEYWORDS = _words("""
    against all and any array as between by case cast collate cube distinct else escape except exists
    filter from group grouping having ilike in index intersect interval is join key lateral like limit
    match materialized not offset on or over range regexp rlike rollup row rows select sets some then to
    union using values when where xor zone glob div
    binary bit char character dec decimal double float nchar numeric precision varbinary varchar varying
""")

DETERMINISTIC = _words("""
    any_value array_agg avg bit_and bit_or bit_xor bool_and bool_or corr count covar_pop covar_samp every
    group_concat json_agg json_arrayagg json_group_array json_group_object json_objectagg jsonb_agg max
    min mode percentile_cont percentile_disc regr_avgx regr_avgy regr_count regr_intercept regr_r2
    regr_slope regr_sxx regr_sxy regr_syy stddev stddev_pop stddev_samp string_agg sum total var_pop
    var_samp variance

    cume_dist dense_rank first_value lag last_value lead nth_value ntile percent_rank rank row_number

    coalesce convert greatest if ifnull iif isnull least nullif typeof

    abs acos asin atan atan2 bitxor ceil ceiling cos cot degrees exp floor ln log log10 log2 mod pi pow
    power radians round sign sin sqrt tan trunc truncate

    ascii bit_length btrim char_length character_length chr concat concat_ws decode digest encode hex
    initcap instr left length locate lower lpad ltrim md5 octet_length ord position regexp_like
    regexp_replace repeat replace reverse right rpad rtrim sha1 sha2 sha224 sha256 sha384 sha512
    split_part strpos substr substring translate trim unaccent unicode upper

    convert_tz date date_add date_format date_part date_sub date_trunc datetime dayofweek extract
    julianday makedate quarter sec_to_time strftime time time_to_sec timestamp timestampdiff timezone
    to_char week weekday year yearweek
    django_date_extract django_date_trunc django_datetime_cast_date django_datetime_cast_time
    django_datetime_extract django_datetime_trunc django_format_dtdelta django_time_diff
    django_time_extract django_time_trunc django_timestamp_diff

    json json_array json_array_length json_build_array json_build_object json_contains json_contains_path
    json_each json_extract json_length json_object json_quote json_type json_unquote json_valid json_value
    jsonb_array_length jsonb_build_array jsonb_build_object jsonb_extract_path jsonb_extract_path_text
    jsonb_typeof to_json to_jsonb

    akeys array_length array_position array_to_string avals cardinality daterange hstore int4range
    int8range isempty lower_inc lower_inf numrange slice tsrange tstzrange unnest upper_inc upper_inf host
    string_to_array

    phraseto_tsquery plainto_tsquery setweight similarity strict_word_similarity to_tsquery to_tsvector
    ts_headline ts_rank ts_rank_cd websearch_to_tsquery word_similarity
""")

# Functions that need no brackets, and clauses that sample or count on the side.
VARYING_WORDS = _words("""
    current_catalog current_date current_role current_schema current_time current_timestamp current_user
    currval localtime localtimestamp nextval session_user sql_calc_found_rows sysdate system_user
    tablesample user utc_date utc_time utc_timestamp
""")

# SQLite's date functions read the clock when they get fewer arguments than this.
ARGUMENTS_WITHOUT_CLOCK = {"date": 1, "datetime": 1, "julianday": 1, "time": 1, "strftime": 2}

# PostgreSQL and SQLite read the clock when they turn such a text into a time.
names_the_clock = re.compile(
    r"[\s\d:.,+()\[\]-]*+(?:now|today|tomorrow|yesterday)(?![a-z])[\s\d:.,+()\[\]-]*+", re.IGNORECASE
).fullmatch
