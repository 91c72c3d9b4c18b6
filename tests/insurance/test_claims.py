import datetime

import numpy as np
import pandas as pd
import pytest

import jaxrare as rare
from jaxrare.insurance import cells

AMOUNTS = np.round(np.random.default_rng(0).pareto(1.0, 60) * 900 + 1, 2)
DATES = [datetime.date(2019, 1, 2) + datetime.timedelta(days=round(day)) for day in np.linspace(0, 1090, 60)]


def european(amount):
    return f"{amount:,.2f}".translate(str.maketrans(",.", ".,"))


def table(separator=",", amount=str, date=str, header=("id", "date", "city", "amount")):
    rows = [
        (str(i + 1), date(day), "Århus", amount(size)) for i, (day, size) in enumerate(zip(DATES, AMOUNTS, strict=True))
    ]
    return "".join(separator.join(row) + "\n" for row in [header, *rows])


FORMS = {
    "plain": table().encode(),
    "bom and crlf": table().replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 tabs": table("\t").encode("utf-16"),
    "european": table(";", european, lambda day: f"{day:%d.%m.%Y}", ("Nr", "Dato", "By", "Beløb")).encode("cp1252"),
    "currency": table(amount=lambda size: f'"${size:,.2f}"', date=lambda day: f"{day:%m/%d/%Y}").encode(),
    "spaces and kroner": table(
        ";", lambda size: european(size).replace(".", "\xa0") + " kr.", lambda day: f"{day:%d-%b-%y}"
    ).encode(),
    "titles and capitals": ("Fire claims\nExported,2024-05-01\n\n" + table().upper()).encode(),
    "a named total": (table() + f"\nTotal,,,{AMOUNTS.sum():.2f}\nEnd of report\n").encode(),
    "a bare total": (table() + f",,,{AMOUNTS.sum():.2f}\n").encode(),
    "no header": table().partition("\n")[2].encode(),
}


def read(tmp_path, content, **options):
    (path := tmp_path / "claims").write_bytes(content.encode() if isinstance(content, str) else content)
    return rare.read_claims(path, **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_usual_form_gives_the_same_claims(tmp_path, form):
    claims = read(tmp_path, FORMS[form])
    np.testing.assert_allclose(claims.amounts, AMOUNTS)
    assert claims.years == 3


def test_one_column_with_decimal_commas(tmp_path):
    np.testing.assert_allclose(read(tmp_path, "Loss\n" + "\n".join(map(european, AMOUNTS))).amounts, AMOUNTS)


def test_a_workbook_with_a_title_a_total_and_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "claims.xlsx") as book:
        pd.DataFrame(["Notes"]).to_excel(book, sheet_name="About")
        frame = pd.DataFrame({"Date": [*DATES, "Total"], "Loss": [*AMOUNTS, AMOUNTS.sum()]})
        frame.to_excel(book, sheet_name="Claims", startrow=2, startcol=1, index=False)
    claims = rare.read_claims(tmp_path / "claims.xlsx")
    np.testing.assert_allclose(claims.amounts, AMOUNTS)
    assert (claims.years, claims.left_out) == (3, {"a total": [64]})


def test_rows_left_out_are_named(tmp_path):
    claims = read(tmp_path, "Claims\n" + table() + "61,2021-12-30,Ribe,N/A\nSum,,,1\n")
    assert claims.left_out == {"above the header": [1], "no amount": [63], "a total": [64]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("paid;reserve\n1.5;2.5\n7.5;4.5\n2.5;1.5\n", "give the `column`"),
        ('loss\n"1,200"\n"3,400"\n"5,100"\n', "give `decimal`"),
        (table() + "61,2021-12-30,Ribe,12k\n62,2021-12-30,Ribe,5\n", "row 62 has '12k'"),
        (table(amount=lambda size: f"{size:,.2f}"), "more fields than the header"),
        ("loss\n$5.5\n€7.5\n$2.5\n", "several currencies"),
        ("", "empty"),
        (b"PK\x03\x04 not a workbook", "not a readable xlsx"),
    ],
)
def test_a_file_with_no_one_reading_is_refused_with_its_cure(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_dates_with_two_readings_give_no_years(tmp_path):
    claims = read(tmp_path, "date,loss\n01/02/2020,5.5\n01/07/2020,2.5\n02/11/2020,3.5\n")
    assert claims.years is None and "several ways" in claims.years_reason


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="past the limit"):
        read(tmp_path, table())


@pytest.mark.parametrize("description", ["Total loss of vehicle", "Total", "Sum insured exceeded", "Count of panes: 3"])
def test_a_description_is_not_a_total(tmp_path, description):
    rows = [
        f"{day},{description if row % 10 in (0, 9) else 'Dent'},{'north' if row % 3 else ''},{size}\n"
        for row, (day, size) in enumerate(zip(DATES, AMOUNTS, strict=True))
    ]
    claims = read(tmp_path, "Date,Description,Region,Amount\n" + "".join(rows) + "Total for 3 years,,,17\n")
    np.testing.assert_allclose(claims.amounts, AMOUNTS)


def test_notes_of_several_lines_are_kept_and_an_unclosed_quote_is_named(tmp_path):
    note = '"Burst pipe.\nThe hall, the stairs, the cellar, a store and more.\nSettled."'
    np.testing.assert_allclose(read(tmp_path, table().replace("Århus", note)).amounts, AMOUNTS)
    for quotes in (1, 2):
        rows = table().splitlines(keepends=True)
        rows[5] = rows[5].replace("Århus", '"Århus')
        rows[9] = rows[9].replace("Århus", 'Århus"' if quotes == 2 else "Århus")
        with pytest.raises(ValueError, match="row 6 opens a quote"):
            read(tmp_path, "".join(rows))


@pytest.mark.parametrize(
    ("name", "first", "years"), [("year", 72, 6), ("Loss year", 97, 6), ("Development year", 0, None)]
)
def test_years_of_two_digits(tmp_path, name, first, years):
    rows = [f"{size},{(first + row // 10) % 100}\n" for row, size in enumerate(AMOUNTS)]
    assert read(tmp_path, f"size,{name}\n" + "".join(rows)).years == years


def test_a_mostly_empty_date_and_a_number_that_is_not_money_are_passed_over(tmp_path):
    rows = [
        f"{day},{day if row > 50 else ''},{20 + row * 7 % 50},{size}\n"
        for row, (day, size) in enumerate(zip(DATES, AMOUNTS, strict=True))
    ]
    claims = read(tmp_path, "Date,Closing date,AGE,PAID\n" + "".join(rows))
    assert (claims.column, claims.years) == ("PAID", 3)


@pytest.mark.parametrize("name", ["Paid to Date", "Reported Loss", "Incurred year to date"])
def test_amounts_named_like_a_date_are_no_dates(tmp_path, name):
    rows = [f"{day},{size},{250 * (1 + i % 3)}\n" for i, (day, size) in enumerate(zip(DATES, AMOUNTS, strict=True))]
    (path := tmp_path / "claims.csv").write_text(f"Date Reported,{name},Deductible\n" + "".join(rows))
    found = rare.read_claims(path)
    assert (found.column, found.years) == (name, 3)


@pytest.mark.parametrize(
    "date",
    [
        lambda day: f"{day.year}-{(day.month - 1) // 3 * 3 + 1:02d}-01",
        lambda day: f"01/{(day.month - 1) // 3 * 3 + 1:02d}/{day.year}",
        lambda day: f"{day:%Y-%m}-15",
        lambda day: str(pd.Period(day, "Q").end_time.date()),
        lambda day: f"{day.year}Q{(day.month + 2) // 3}",
        lambda day: f"{day:%b %Y}",
    ],
)
def test_dates_by_month_or_quarter_cover_whole_years(tmp_path, date):
    (path := tmp_path / "claims.csv").write_text(table(date=date))
    found = rare.read_claims(path)
    assert (found.years, found.year_parts) == (3, {2019: 1, 2020: 1, 2021: 1})
