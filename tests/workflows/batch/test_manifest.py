import csv
import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning
from hypothesis import given, settings
from hypothesis import strategies as st

from dkomatch.workflows.batch.manifest import read_manifest
from dkomatch.workflows.batch.record import fingerprint

CLEAN = 'image1,image2,tolerance,align\nré.fits,"b c.fits[SCI,2]",0.007,yes\nd/e.fits,f.fits,,\n'
SEMICOLONS = 'image1;image2;tolerance;align\nré.fits;b c.fits[SCI,2];0,007;WAHR\nd/e.fits;f.fits;;0'


def read(folder, text, encoding='utf-8', **defaults):
    path = folder / 'night.csv'
    path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
    return read_manifest(path, **defaults)


def assert_clean(jobs, folder):
    assert [(job.images, job.options) for job in jobs] == [
        ([folder / 'ré.fits', folder / 'b c.fits[SCI,2]'], {'tolerance': 0.007, 'align': True}),
        ([folder / 'd/e.fits', folder / 'f.fits'], {}),
    ]
    folders = [folder / 'night_matched' / name for name in ('ré_b c-SCI-2', 'e_f')]
    assert [job.folder for job in jobs] == folders


@pytest.mark.parametrize('encoding', ['utf-8-sig', 'utf-16', 'utf-16-le', 'utf-16-be', 'utf-32'])
def test_encodings(tmp_path, encoding):
    assert_clean(read(tmp_path, CLEAN, encoding), tmp_path)


@pytest.mark.parametrize(
    'text',
    [
        SEMICOLONS,
        SEMICOLONS.replace(';', '\t'),
        'sep=;\r\n' + SEMICOLONS,
        '"sep=:"\n' + SEMICOLONS.replace(';', ':'),
        'Night 1, run 2;;;\n;;;\n' + SEMICOLONS,
        CLEAN.replace('\n', '\r'),
        CLEAN.replace('\n', ',,\r\n,,,\r\n\r\n'),
        ',' + CLEAN.replace('\n', '\n,'),
        CLEAN.replace('image1,image2,tolerance', ' Image 1 ,IMAGE_02,Tolerance\xa0'),
        CLEAN.replace(',"', ' , "').replace('",', '" ,  '),
        CLEAN.replace('0.007', '0.7 %'),
        CLEAN.replace('0.007', '０．００７\0'),
        CLEAN.replace('0.007', '"7,00E-03"'),
        CLEAN.replace('d/e', 'd\\e').replace(',,', ',-'),
        CLEAN.replace(',,', ',n/a,#N/A'),
        CLEAN.replace(',,', ',NA,—'),
        CLEAN + '# g.fits,h.fits\nimage1,image2,tolerance,align\n',
    ],
)
def test_what_spreadsheets_and_people_save(tmp_path, text):
    assert_clean(read(tmp_path, text), tmp_path)


@pytest.mark.parametrize(
    ('name', 'encoding'),
    [('ré', 'cp1252'), ('łódź', 'cp1250'), ('ночь', 'cp1251'), ('観測表', 'cp932'), ('é', 'cp850')],
)
def test_the_code_page_is_the_one_in_which_the_files_exist(tmp_path, name, encoding):
    (tmp_path / f'{name}.fits').touch()
    with pytest.warns(AstropyUserWarning, match=f'read as .*{name}'):
        (job,) = read(tmp_path, f'image1,image2\n{name}.fits,b.fits', encoding)
    assert job.images[0] == tmp_path / f'{name}.fits'


def test_a_stray_byte_does_not_spoil_the_names_in_utf8(tmp_path):
    (tmp_path / 'ré.fits').touch()
    text = 'image1,image2,saturation,comment\nré.fits,b.fits,60\u202f000,'.encode() + b'20\xb0'
    with pytest.warns(AstropyUserWarning, match='stray bytes'):
        (job,) = read(tmp_path, text)
    assert (job.images[0].name, job.options) == ('ré.fits', {'saturation': 60000})


def test_an_accent_is_found_in_either_form(tmp_path):
    (tmp_path / 'r\xe9.fits').touch()
    (tmp_path / 'e\u0301.fits').touch()
    (job,) = read(tmp_path, 'image1,image2\nre\u0301.fits[1],\xe9.fits')
    assert [path.exists() for path in job.inputs()] == [True, True]


def test_every_column(tmp_path):
    header = 'Output Dir,image10,image1,psf1,psf10,weight10,method,grid,max lost weight,bad_bits'
    row = f'out,c.fits,{tmp_path.parent}/b.fits,p.fits,q.fits,w.fits,Convex,3 x 2,10%,5.0'
    text = f'Title\n{header},Comments,comment: sky\n\n{row},"two\nlines",[dark'
    (job,) = read(tmp_path, text, method='dko', tolerance=0.02)
    assert (job.row, job.folder, job.comment) == (4, tmp_path / 'out', 'two\nlines | [dark')
    assert job.images == [tmp_path.parent / 'b.fits', tmp_path / 'c.fits']
    assert job.options == {
        'psfs': [tmp_path / 'p.fits', tmp_path / 'q.fits'],
        'weights': [None, tmp_path / 'w.fits'],
        'method': 'convex',
        'tolerance': 0.02,
        'grid': (3, 2),
        'max_lost_weight': 0.1,
        'bad_bits': 5,
    }


def test_the_columns_for_psfs_and_pixels(tmp_path):
    header = 'image1;image2;psf1;psf2;target;grid;refine;Stamp size;stars;mask2;saturation;'
    row = 'a.fits;b.fits;Stars;moffat:3,5;round;off;no;21;s.csv;m.fits;6E+04;inf;1,5;0;ERR'
    (job,) = read(tmp_path, f'{header}saturation2;gain;max_negative_weight;noise_hdu1\n{row}')
    assert job.options == {
        'psfs': ['Stars', 'moffat:3.5'],
        'target': 'round',
        'grid': False,
        'refine': False,
        'stamp_size': 21,
        'stars': tmp_path / 's.csv',
        'mask': [None, tmp_path / 'm.fits'],
        'saturation': [60000, float('inf')],
        'gain': 1.5,
        'max_negative_weight': 0,
        'noise_hdu': ['err', None],
    }
    assert [path.name for path in job.inputs()] == ['a.fits', 'b.fits', 'm.fits', 's.csv']


def test_columns_of_ones_own_are_ignored_and_named(tmp_path):
    own = 'ID,Object,target name,filter,filter2,date,seeing,PSF FWHM,status,notes,reference,#,ra'
    text = '\n'.join(
        f'{line},{own if index == 0 else "x[,3"}' for index, line in enumerate(CLEAN.splitlines())
    )
    with pytest.warns(AstropyUserWarning, match="ignored: 'ID', 'Object', .* 'ra'") as caught:
        assert_clean(read(tmp_path, text), tmp_path)
    assert len(caught) == 1


@pytest.mark.parametrize(
    'pair',
    [
        'tol=tolerance',
        'gird=grid',
        'allign=align',
        'img3=image3',
        'imgae3=image3',
        'kernel=kernels',
        'psf=psf1',
        'psf_file2=psf2',
        'weights1=weight1',
        'outdir=output_dir',
        'output_folder=output_dir',
        'methd=method',
        'masks=mask',
        'satur=saturation',
        'method2=method',
        'image0=image1',
    ],
)
def test_a_near_miss_of_a_column_is_refused(tmp_path, pair):
    given, meant = pair.split('=')
    with pytest.raises(ValueError, match=f"'{given}'. Is {meant} meant"):
        read(tmp_path, f'image1,image2,{given}\na,b,')


def test_options_of_the_batch_pass_over_rows_with_kernels(tmp_path):
    text = 'image1,image2,kernels,target\na,b,k.fits,\nc,d,,\ne,f,,t.fits'
    with pytest.warns(AstropyUserWarning, match='row 2: saved kernels'):
        jobs = read(tmp_path, text, method='convex', tolerance=0.02, target='round')
    assert [job.options for job in jobs] == [
        {'kernels': tmp_path / 'k.fits'},
        {'method': 'convex', 'tolerance': 0.02, 'target': 'round'},
        {'method': 'convex', 'tolerance': 0.02, 'target': tmp_path / 't.fits'},
    ]


def test_a_row_may_hold_one_cube(tmp_path):
    fits.writeto(tmp_path / 'cube.fits', np.zeros((2, 2, 2)))
    for text in ('image1\nmissing.fits', 'image1,image2\ncube.fits,'):
        assert [len(job.images) for job in read(tmp_path, text)] == [1]


@pytest.mark.parametrize(
    ('text', 'message'),
    [
        ('', 'no column called image1'),
        ('a.fits,b.fits', 'no column called image1'),
        ('image1,image2\n,\n', 'no jobs'),
        (b'PK\x03\x04\0\0', 'is a workbook'),
        (b'\xff\xfea', 'damaged'),
        ('Title\nimage1,image2,tolerence\na,b,', "row 2: .* 'tolerence'. Is tolerance meant"),
        ('image1,image2,target\na,b,M31', "row 2: target .* but is 'M31'"),
        ('image1,image2,psf1,psf2\na,b,stars,gaussian:x', 'row 2: psfs .* FWHM'),
        ('image1,image2,saturation\na,b,"60,000"', 'row 2: saturation .* thousands'),
        ('image1,image2,saturation\na,b,60.000', 'row 2: saturation .* thousands'),
        ('image1,image2,gain2\na,b,0', 'row 2: gain .* above zero'),
        ('image1,image2,stamp_size\na,b,24', 'row 2: stamp_size .* odd'),
        ('image1,image2,grid\na,b,200x200', 'row 2: .* max_grid_cells'),
        ('image1,image2,noise_type\na,b,loud', 'row 2: noise_type'),
        ('image1,image2\na,n/a', 'row 2: .* two images'),
        ('image1,image2,Image 2\na,b,c', 'row 1: .* twice'),
        ('a.fits,b.fits\nimage1,image2\nc,d', 'row 1: a.fits stands above'),
        ('image1,image2,\na,b,c', "row 2: 'c' is in a column without a name"),
        ('image1,image2,tolerance\na,b,0,01', "row 2: '01' .* double quotes"),
        ('image1,image2,image3\na[SCI,2],b', 'row 2: .* cut short'),
        ('image1,image2\na[SCI],"b[,]"', 'row 2: An HDU is'),
        ('image1,image2,comment\na,b,"open\nc,d,\n', 'row 2: .* Close the quote'),
        ('image1,image2\n"a\nb",c', 'row 2: .* line break'),
        ('image1,image2\na,b\n\nc,', 'row 4: .* two images'),
        ('image1,image2,method\n,,convex', 'row 2: there is no image'),
        ('image1,image2,psf1,psf2\na,b,p,', 'row 2: psf2 is missing'),
        ('image1,image2,psf3\na,b,p', 'row 2: psf3 is given, but image3 is not'),
        ('image1,image2,method\na,b,magic', "row 2: method must be one of .* 'magic'"),
        ('image1,image2,tolerance\na,b,5', 'row 2: tolerance must be a fraction'),
        ('image1,image2,tolerance\na,b,0', 'row 2: tolerance .* above zero'),
        ('image1,image2,grid\na,b,03-Feb', 'row 2: grid must be'),
        ('image1,image2,align\na,b,maybe', 'row 2: align must be yes or no'),
        ('image1,image2,bad_bits\na,b,1.000', 'row 2: bad_bits must be'),
        ('image1,image2,kernels,grid\na,b,k,2x2', 'row 2: kernels .* no effect'),
    ],
)
def test_errors_name_the_row(tmp_path, text, message):
    (tmp_path / 'a.fits').touch()
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


NAMES = st.text('ab é=$,;|"\'#', min_size=1, max_size=8).map('x{}.fits'.format)


@given(st.lists(st.tuples(NAMES, NAMES), min_size=1, max_size=4), st.sampled_from(',;\t'))
def test_any_name_survives_a_csv_writer(pairs, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([('image1', 'image2'), *pairs])
    with tempfile.TemporaryDirectory() as folder:
        jobs = read(Path(folder), text.getvalue())
    assert [tuple(path.name for path in job.images) for job in jobs] == pairs


WHOLE = (
    'image1,image2,psf1,psf2,weight1,target,grid,refine,saturation,gain2,data_hdu,output_dir,mine\n'
    'a.fits,"b.fits[SCI,2]",stars,moffat:3:2.5,w.fits,round,3x2,yes,6e4,1.5,"SCI,1",x,é\n'
    'c.fits,d.fits,p.fits,q.fits,n/a,gaussian:1.2arcsec,off,,inf,-,0,y,\n'
)


@settings(max_examples=150)
@given(
    st.sampled_from(['utf-8', 'utf-16', 'cp1252']),
    st.floats(0, 1),
    st.integers(0, 400),
    st.binary(max_size=4) | st.text(',;"\n\r\0[]:~/\\.9²', max_size=4).map(str.encode),
)
def test_a_cut_or_corrupt_manifest_gives_jobs_or_names_itself(encoding, place, length, insert):
    raw = WHOLE.encode(encoding)
    start, jobs, message = int(place * len(raw)), [], ''
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter('ignore', AstropyUserWarning)
        try:
            jobs = read(Path(folder), raw[:start] + insert + raw[start + length**2 // 400 :])
        except ValueError as error:
            message = str(error)
        assert all(job.outputs() and fingerprint(job) for job in jobs)
    assert jobs or 'night.csv' in message
